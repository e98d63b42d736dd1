//! Reads the exercises out of the READMEs. `docs/testing.md` shows their form.

use std::path::{Path, PathBuf};
use std::{fmt, fs};

use anyhow::{Context, Result, ensure};

/// The options of `cargo test` whose next word is not the name of a test.
const OPTIONS_WITH_VALUES: [&str; 4] = ["-p", "--package", "--test", "--features"];

#[derive(Debug, PartialEq)]
pub(super) struct Exercise {
    /// The README's folder, and the line in the README.
    pub(super) folder: String,
    line: usize,
    /// The file to change, from that folder.
    file: String,
    pub(super) old: String,
    pub(super) new: String,
    /// What follows `cargo test`, and the package and the test among it.
    pub(super) arguments: Vec<String>,
    package: String,
    pub(super) test: String,
}

impl fmt::Display for Exercise {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}/README.md:{}", self.folder, self.line)
    }
}

impl Exercise {
    /// `item` is the text after the number, on one line.
    fn parse(folder: &str, line: usize, item: &str) -> Option<Self> {
        let (file, rest) = item.strip_prefix("In `")?.split_once("`, change `")?;
        let (old, rest) = rest.split_once("` to `")?;
        let (new, rest) = rest.split_once('`')?;
        let (command, rest) = rest.split_once("`cargo test ")?.1.split_once('`')?;
        let (_, answer) = rest.split_once("<details><summary>Answer</summary>")?;
        answer.split_once("</details>").filter(|(answer, _)| !answer.trim().is_empty())?;

        let (mut package, mut test, mut previous) = (None, None, "");
        for word in command.split_whitespace() {
            if ["-p", "--package"].contains(&previous) {
                package = Some(word);
            } else if !word.starts_with('-') && !OPTIONS_WITH_VALUES.contains(&previous) {
                test = Some(word);
            }
            previous = word;
        }
        Some(Self {
            folder: folder.into(),
            line,
            file: file.into(),
            old: old.into(),
            new: new.into(),
            arguments: command.split_whitespace().map(String::from).collect(),
            package: package?.into(),
            test: test?.into(),
        })
    }

    pub(super) fn path(&self, root: &Path) -> PathBuf {
        root.join(&self.folder).join(&self.file)
    }

    /// Checks what needs no compiler: that the old code occurs once, and that the test exists.
    pub(super) fn check_text(&self, root: &Path) -> Result<()> {
        let Self { file, old, package, test, .. } = self;
        let path = self.path(root).canonicalize().with_context(|| format!("{self}: {file}"))?;
        ensure!(path.starts_with(root.canonicalize()?), "{self}: {file} is outside the workspace");
        let count = fs::read_to_string(path)?.matches(old).count();
        ensure!(count == 1, "{self}: `{old}` occurs {count} times in {file}");

        let folder = root.join(package.trim_start_matches("kermes-"));
        let function = format!("fn {}(", test.rsplit("::").next().unwrap_or(test));
        let exists = has_code(&folder, &function).with_context(|| format!("{self}: {package}"))?;
        ensure!(exists, "{self}: {package} has no test {test}");
        Ok(())
    }
}

/// Whether some Rust file in `path` contains `code`.
fn has_code(path: &Path, code: &str) -> Result<bool> {
    if path.extension().is_some_and(|extension| extension == "rs") {
        return Ok(fs::read_to_string(path)?.contains(code));
    }
    if !path.is_file() {
        for entry in fs::read_dir(path)? {
            if has_code(&entry?.path(), code)? {
                return Ok(true);
            }
        }
    }
    Ok(false)
}

pub(super) fn all_exercises(root: &Path) -> Result<Vec<Exercise>> {
    let mut exercises = Vec::new();
    for entry in fs::read_dir(root)? {
        let entry = entry?;
        let readme = entry.path().join("README.md");
        if readme.exists() {
            let folder = entry.file_name().to_string_lossy().into_owned();
            exercises.extend(exercises_in(&folder, &fs::read_to_string(readme)?)?);
        }
    }
    exercises.sort_by(|one, other| one.folder.cmp(&other.folder));
    Ok(exercises)
}

/// The numbered items under each heading that has the word "Exercises".
fn exercises_in(folder: &str, readme: &str) -> Result<Vec<Exercise>> {
    let (mut exercises, mut is_in_section) = (Vec::new(), false);
    let mut lines = readme.lines().zip(1..).peekable();
    while let Some((text, line)) = lines.next() {
        if text.starts_with('#') {
            is_in_section = text.to_lowercase().contains("exercises");
        }
        let Some((number, start)) = text.split_once(". ") else { continue };
        if !is_in_section || number.parse::<u32>().is_err() {
            continue;
        }
        let mut item = start.to_owned();
        while let Some((text, _)) = lines.next_if(|(it, _)| it.is_empty() || it.starts_with(' ')) {
            item = item + " " + text.trim();
        }
        exercises.push(Exercise::parse(folder, line, &item).with_context(|| {
            format!("{folder}/README.md:{line}: not in the form that docs/testing.md shows")
        })?);
    }
    Ok(exercises)
}

#[test]
fn every_exercise_names_code_and_a_test_that_exist() -> Result<()> {
    let exercises = all_exercises(crate::workspace())?;
    assert!(exercises.len() >= 18, "only {} exercises were found", exercises.len());
    let faults = exercises.iter().filter_map(|it| it.check_text(crate::workspace()).err());
    let faults: Vec<String> = faults.map(|fault| format!("{fault:#}")).collect();
    assert!(faults.is_empty(), "{faults:#?}");
    Ok(())
}

#[test]
fn an_exercise_may_be_wrapped_but_must_be_whole() -> Result<()> {
    let readme = "## Exercises\n\n1. In `src/lib.rs`, change `a < b`\n   to `a > b`. Why? Run\n   \
        `cargo test -p kermes-sds name --test model`.\n   <details><summary>Answer</summary>\n\n   \
        Because.\n\n   </details>\n\n## Reading order\n\n1. `lib.rs`\n";
    let [exercise] = &exercises_in("sds", readme)?[..] else { panic!("there is one exercise") };
    assert_eq!((&*exercise.old, &*exercise.new, &*exercise.test), ("a < b", "a > b", "name"));
    assert_eq!(exercise.to_string(), "sds/README.md:3");
    assert!(exercise.check_text(crate::workspace()).is_err());
    for part in ["change", " name", "Because."] {
        assert!(exercises_in("sds", &readme.replace(part, "")).is_err(), "without {part}");
    }
    Ok(())
}
