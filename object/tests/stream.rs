//! The stream against a `BTreeMap`, and its rebuilding from whole and from damaged blocks.

use std::collections::BTreeMap;
use std::ops::Bound::Excluded;

use kermes_object::stream::{
    AddError, Builder, Claim, Entry, Group, GroupBuilder, InvalidStream, Keep, NewId, SetIdError,
    StreamId, Trim, Window,
};
use kermes_object::{Item, Limits, Stream};
use proptest::collection::vec;
use proptest::prelude::*;
use ziplist::Listpack;

type Fields = Vec<(Vec<u8>, Vec<u8>)>;

fn owned(entry: Entry) -> (StreamId, Fields) {
    (entry.id(), entry.fields().map(|(field, value)| (field.to_vec(), value.to_vec())).collect())
}

fn id() -> impl Strategy<Value = StreamId> {
    (0..60u64, 0..3u64).prop_map(|(ms, seq)| StreamId::new(ms, seq))
}

fn fields() -> impl Strategy<Value = Fields> {
    vec(("[a1]", "[a0-9]{0,3}").prop_map(|(field, value)| (field.into(), value.into())), 1..3)
}

fn rebuild(stream: &Stream) -> Result<Stream, InvalidStream> {
    let mut builder = Builder::new();
    stream.blocks().try_for_each(|(master, block)| builder.push_block(master, block.clone()))?;
    let history = (stream.max_deleted_id(), stream.entries_added());
    builder.finish(stream.len() as u64, stream.last_id(), Some(history))
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(100))]
    #[test]
    fn agrees_with_a_btree_map(
        block_entries in 0..12usize,
        steps in vec((0..40usize, id(), id(), fields()), 0..200),
    ) {
        let (mut stream, mut model, mut limits) = (Stream::new(), BTreeMap::new(), Limits::default());
        limits.stream_node_max_entries = block_entries;
        for (step, (action, start, end, fields)) in steps.into_iter().enumerate() {
            let old_len = model.len();
            match action {
                0 => {
                    model.retain(|&id, _| id >= start.min(end));
                    let removed = stream.trim(Trim::exact(Keep::From(start.min(end))));
                    prop_assert_eq!(removed, old_len - model.len());
                }
                1 => {
                    let kept = start.ms as usize;
                    model = model.into_iter().skip(old_len.saturating_sub(kept)).collect();
                    prop_assert_eq!(stream.trim(Trim::exact(Keep::Newest(kept))), old_len - model.len());
                }
                2..18 => prop_assert_eq!(stream.remove(start), model.remove(&start).is_some()),
                _ => {
                    let pairs = fields.iter().map(|(field, value)| (&field[..], &value[..]));
                    let id = stream.add(NewId::AtTime(step as u64 / 4), pairs, &limits).unwrap();
                    model.insert(id, fields);
                }
            }
            let expected = || model.clone().into_iter().filter(|(id, _)| (start..=end).contains(id));
            prop_assert!(stream.range(start..=end).map(owned).eq(expected()));
            let inner = stream.range((Excluded(start), Excluded(end))).map(owned);
            prop_assert!(inner.eq(expected().filter(|entry| entry.0 != start && entry.0 != end)));
            prop_assert!(stream.range(start..=end).rev().map(owned).eq(expected().rev()));
            prop_assert_eq!(stream.len(), model.len());
            prop_assert_eq!(stream.first_id(), model.keys().next().copied().unwrap_or_default());
        }
        prop_assert_eq!(rebuild(&stream), Ok(stream));
    }

    #[test]
    fn idle_entries_are_claimed_in_the_order_of_a_queue(
        steps in vec((0..5usize, 1..12u64, 0..4usize), 0..100),
    ) {
        let mut stream = Stream::new();
        for ms in 1..12 {
            stream.add(NewId::AtTime(ms), [(&b"f"[..], &b"v"[..])], &Limits::default()).unwrap();
        }
        stream.insert_group(b"g", Group::new(StreamId::MAX, None));
        // The released entries, and then the others, each in the order in which they became so.
        let (mut released, mut owned) = (Vec::new(), Vec::new());
        for (step, (action, ms, count)) in steps.into_iter().enumerate() {
            let (id, mut terms) = (StreamId::new(ms, 0), Claim::at(step as i64 / 8));
            let mut group = stream.group_mut(b"g").unwrap();
            let touched: Vec<_> = match action {
                0 => released.iter().chain(&owned).copied().take(count).collect(),
                _ => vec![id],
            };
            released.retain(|id| !touched.contains(id));
            owned.retain(|id| !touched.contains(id));
            match action {
                0 => {
                    let claimed = group.claim_idle(b"ada", 0, terms.now_ms).take(count);
                    prop_assert_eq!(&Vec::from_iter(claimed.map(|(entry, _)| entry.id())), &touched);
                    owned.extend(touched);
                }
                1 => _ = group.acknowledge(id),
                2 => {
                    group.release(id, 0);
                    released.push(id);
                }
                _ => {
                    terms.force = true;
                    group.claim(b"bob", id, &terms);
                    owned.push(id);
                }
            }
            prop_assert!(group.released().iter().map(|(id, _)| id).eq(&released));
            let of_consumers: usize = group.consumers().map(|it| it.pending_ids().len()).sum();
            prop_assert_eq!(of_consumers, owned.len());
        }
    }

    #[test]
    fn receipts_agree_with_a_list(steps in vec((0..8usize, 0..3u8, 0..6u8, 0..50u64), 0..100)) {
        let (mut stream, mut model) = (Stream::new(), Vec::<(u8, u8, StreamId)>::new());
        stream.set_window(Window::new(1, 3).unwrap());
        for (action, producer, iid, ms) in steps {
            if action == 0 {
                let old_len = model.len();
                model.retain(|(.., id)| id.ms > ms);
                prop_assert_eq!(stream.expire_receipts(1000 + ms as i64, 99), old_len - model.len());
            } else {
                stream.add_receipt(&[producer], &[iid], StreamId::new(ms, 7));
                model.retain(|it| (it.0, it.1) != (producer, iid));
                model.push((producer, iid, StreamId::new(ms, 7)));
                if model.iter().filter(|it| it.0 == producer).count() > 3 {
                    model.remove(model.iter().position(|it| it.0 == producer).unwrap());
                }
            }
            model.sort_by_key(|it| it.0);
            let saved = stream.saved_producers().unwrap();
            let found = saved.receipts.iter().map(|it| (it.producer()[0], it.iid()[0], it.id()));
            prop_assert_eq!(&Vec::from_iter(found), &model);
            prop_assert_eq!(saved.counters.producers, model.chunk_by(|a, b| a.0 == b.0).count());
            prop_assert!(model.iter().all(|it| stream.receipt(&[it.0], &[it.1]) == Some(it.2)));
        }
    }

    #[test]
    fn a_damaged_block_is_refused_or_usable(
        changes in vec((0..24usize, prop_oneof![-1..6i64, Just(i64::MAX), Just(i64::MIN)]), 1..3),
    ) {
        let mut items = BLOCK.to_vec();
        changes.into_iter().for_each(|(index, number)| items[index] = number);
        let mut builder = Builder::new();
        if builder.push_block(StreamId::new(5, 1), Listpack::from_iter(items.clone())).is_ok() {
            let mut stream = builder.finish(items[0] as u64, StreamId::MAX, None).unwrap();
            let entries: Vec<_> = stream.iter().rev().map(owned).collect();
            prop_assert_eq!(entries.len(), stream.len());
            prop_assert!(entries.iter().all(|(id, _)| stream.remove(*id)));
        }
    }
}

/// The entries `5-1 7 70`, `5-2 7 71` (deleted) and `6-0 8 80 9 90`, as Redis packs them.
const BLOCK: [i64; 24] =
    [2, 1, 1, 7, 0, 2, 0, 0, 70, 4, 3, 0, 1, 71, 4, 0, 1, -1, 2, 8, 80, 9, 90, 8];

#[test]
fn a_block_is_laid_out_as_in_a_dump() {
    let mut stream = Stream::new();
    for (ms, seq, words) in [(5, 1, "7 70"), (5, 2, "7 71"), (6, 0, "8 80 9 90")] {
        let words: Vec<_> = words.split(' ').map(str::as_bytes).collect();
        let fields = words.chunks(2).map(|pair| (pair[0], pair[1]));
        stream.add(NewId::Exactly(StreamId::new(ms, seq)), fields, &Limits::default()).unwrap();
    }
    stream.remove(StreamId::new(5, 2));
    let (master, block) = stream.blocks().next().unwrap();
    assert_eq!(
        (master, Vec::from_iter(block)),
        (StreamId::new(5, 1), BLOCK.map(Item::Int).to_vec())
    );
}

#[test]
fn parts_that_contradict_each_other_are_refused() {
    let (master, last) = (StreamId::new(5, 1), StreamId::new(6, 0));
    let builder = || {
        let mut builder = Builder::new();
        builder.push_block(master, Listpack::from_iter(BLOCK)).unwrap();
        builder
    };
    let again = builder().push_block(last, Listpack::from_iter(BLOCK));
    assert_eq!(again, Err(InvalidStream::BlockOutOfOrder(last)));
    assert_eq!(builder().finish(3, last, None).err(), Some(InvalidStream::WrongLength));
    assert_eq!(builder().finish(2, master, None).err(), Some(InvalidStream::WrongLastId));

    let mut group = GroupBuilder::new(last, None);
    group.push_pending(master, 0, 1).unwrap();
    group.push_pending(last, 0, 1).unwrap();
    assert_eq!(group.push_pending(last, 0, 1), Err(InvalidStream::DuplicatePending(last)));
    group.push_consumer(b"ada", 0, None, [last]).unwrap();
    assert_eq!(group.push_consumer(b"ada", 0, None, []), Err(InvalidStream::DuplicateConsumer));
    assert_eq!(
        group.push_consumer(b"bob", 0, None, [last]),
        Err(InvalidStream::UnknownPending(last))
    );
    assert_eq!(group.push_released(last), Err(InvalidStream::UnknownReleased(last)));
    assert_eq!(group.finish(b"g", &mut Stream::new()), Err(InvalidStream::UnownedPending(master)));
}

#[test]
fn what_no_command_could_repeat_is_refused() {
    let mut stream = Stream::new();
    assert_eq!(stream.add(NewId::AtTime(1), [], &Limits::default()), Err(AddError::NoFields));
    let set = stream.set_last_id(StreamId::new(1, 0), None, Some(StreamId::new(2, 0)));
    assert_eq!((set, stream), (Err(SetIdError::BelowGivenDeleted), Stream::new()));
}
