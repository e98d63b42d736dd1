//! The manual points at what exists.

use std::fs;
use std::path::{Path, PathBuf};

fn root() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..")
}

fn files_in(folder: &Path, extension: &str) -> Vec<PathBuf> {
    let paths = fs::read_dir(folder).into_iter().flatten().map(|entry| entry.unwrap().path());
    let files = paths.flat_map(|path| match path.is_dir() {
        true if path.ends_with("target") || path.ends_with(".git") => Vec::new(),
        true => files_in(&path, extension),
        false => vec![path],
    });
    files.filter(|path| path.extension().is_some_and(|own| own == extension)).collect()
}

/// The text and the target of each link that leads to a file of ours.
fn links(page: &str) -> Vec<(&str, &str)> {
    let prose = page.split("```").step_by(2);
    let links = prose.flat_map(|text| {
        text.match_indices("](").filter_map(|(at, _)| {
            Some((text[..at].rsplit_once('[')?.1, text[at + 2..].split_once(')')?.0))
        })
    });
    links.filter(|(_, target)| target.contains(['.', '#']) && !target.contains(':')).collect()
}

fn has_anchor(page: &str, anchor: &str) -> bool {
    page.lines().filter(|line| line.starts_with('#')).any(|line| {
        let heading = line.trim_start_matches('#').trim().to_lowercase().replace(' ', "-");
        heading.chars().filter(|&it| it.is_alphanumeric() || it == '-').eq(anchor.chars())
    })
}

fn defines(source: &str, name: &str) -> bool {
    let words: Vec<_> = source.split(|it: char| !it.is_alphanumeric() && it != '_').collect();
    let keywords = ["fn", "struct", "enum", "trait", "const", "static"];
    words.windows(2).any(|pair| keywords.contains(&pair[0]) && pair[1] == name)
}

/// A link to a source file whose text is one name in backticks promises that item.
#[test]
fn every_link_leads_to_its_file_heading_or_item() {
    let (mut faults, mut items) = (Vec::new(), 0);
    for path in files_in(&root(), "md") {
        for (text, target) in links(&fs::read_to_string(&path).unwrap()) {
            let (file, anchor) = target.split_once('#').unwrap_or((target, ""));
            let file = if file.is_empty() { path.clone() } else { path.with_file_name(file) };
            let contents = fs::read_to_string(&file).unwrap_or_default();
            let item = text.strip_prefix('`').and_then(|text| text.strip_suffix('`'));
            let item = item.filter(|item| target.ends_with(".rs") && !item.contains(['.', '/']));
            items += usize::from(item.is_some());
            let is_sound = file.exists()
                && (anchor.is_empty() || has_anchor(&contents, anchor))
                && item.is_none_or(|item| defines(&contents, item));
            faults.extend((!is_sound).then(|| format!("{}: [{text}]({target})", path.display())));
        }
    }
    assert!(faults.is_empty(), "{faults:#?}");
    assert!(items > 100, "the links of book.md were not found");
}

/// Whether `name` is in one of the `#[doc(alias)]` attributes of `source`.
fn has_alias(source: &str, name: &str) -> bool {
    source.split("#[doc(alias").skip(1).any(|rest| {
        let (attribute, _) = rest.split_once(")]").unwrap();
        attribute.split('"').skip(1).step_by(2).any(|alias| alias == name)
    })
}

/// A name of Redis's is an alias, or an item's own name, in a crate that its row links to.
#[test]
fn each_name_of_redis_finds_the_code_that_does_its_job() {
    let page = fs::read_to_string(root().join("docs/book.md")).unwrap();
    let (mut faults, mut count) = (Vec::new(), 0);
    for table in page.split("| Mechanism | In Redis | Code | Test |\n").skip(1) {
        for row in table.lines().skip(1).take_while(|line| line.starts_with('|')) {
            let cells: Vec<_> = row.split(" | ").collect();
            let mut sources = String::new();
            for (_, target) in links(cells[2]) {
                let folder = target.split('/').nth(1).unwrap();
                for path in files_in(&root().join(folder).join("src"), "rs") {
                    sources += &fs::read_to_string(path).unwrap();
                }
            }
            let names: Vec<_> = cells[1].split(['`', '"']).skip(1).step_by(2).collect();
            assert!(!names.is_empty(), "a row without a name of Redis's: {row}");
            for name in names {
                count += 1;
                if !has_alias(&sources, name) && !defines(&sources, name) {
                    faults.push(format!("{} | {name}", cells[0]));
                }
            }
        }
    }
    assert!(faults.is_empty(), "{faults:#?}");
    assert!(count > 300, "only {count} names were found in book.md");
}

#[test]
fn each_chapter_names_all_its_files() {
    let mut chapters = 0;
    for folder in fs::read_dir(root()).unwrap().map(|entry| entry.unwrap().path()) {
        let readme = fs::read_to_string(folder.join("README.md")).unwrap_or_default();
        let Some((_, order)) = readme.split_once("## Reading order") else { continue };
        chapters += 1;
        // A folder stands for the files in it.
        for entry in fs::read_dir(folder.join("src")).unwrap() {
            let name = entry.unwrap().file_name().into_string().unwrap();
            assert!(name == "lib.rs" || order.contains(&name), "{}: {name}", folder.display());
        }
    }
    assert!(chapters >= 18, "only {chapters} READMEs have a reading order");
}
