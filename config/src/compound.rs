//! The directives whose value has parts: save points, addresses, limits by class, sets of flags.

use super::choices::Named;
use super::directive::Parsed;
use super::syntax::{
    LONG_MAX, Syntax, Textual, number, size_in_bytes, size_with_unit, strict_integer, within,
};

pub(super) const WRONG_ARGUMENT_COUNT: &str = "wrong number of arguments";

/// The syntax of a field whose type says all about its spelling.
pub(super) struct Compound;

/// In a file, an empty list is written as one empty word.
fn list<'a>(words: &'a [&'a [u8]]) -> &'a [&'a [u8]] {
    if matches!(words, [b""]) { &[] } else { words }
}

fn joined<T: ToString>(items: impl IntoIterator<Item = T>) -> Vec<u8> {
    items.into_iter().map(|item| item.to_string()).collect::<Vec<_>>().join(" ").into()
}

pub(super) fn line_of_words<'a>(words: impl IntoIterator<Item = &'a [u8]>) -> Vec<u8> {
    let mut line = Vec::new();
    for word in words {
        resp::push_word(&mut line, word);
        line.push(b' ');
    }
    line.pop();
    line
}

/// Save once `seconds` have passed since the last save, if there were this many `changes`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct SavePoint {
    /// The seconds since the last save.
    pub seconds: u64,
    /// The fewest changes that are worth a save.
    pub changes: u64,
}

impl Syntax<Vec<SavePoint>> for Compound {
    fn parse(&self, words: &[&[u8]], value: &mut Vec<SavePoint>) -> Parsed {
        let point = |pair: &[&[u8]]| {
            let seconds = number(pair[0]).filter(|&seconds| seconds > 0)?;
            Some(SavePoint { seconds, changes: number(pair.get(1)?)? })
        };
        let points: Option<_> = list(words).chunks(2).map(point).collect();
        *value = points.ok_or("Invalid save parameters")?;
        Ok(())
    }

    fn show(&self, value: &Vec<SavePoint>) -> Vec<u8> {
        joined(value.iter().flat_map(|point| [point.seconds, point.changes]))
    }

    fn file_values(&self, value: &Vec<SavePoint>) -> Vec<Vec<u8>> {
        let lines = value.iter().map(|point| joined([point.seconds, point.changes]));
        if value.is_empty() { vec![Vec::new()] } else { lines.collect() }
    }

    fn describe(&self) -> String {
        "seconds changes ...".into()
    }
}

/// The addresses of `bind`, as written: `*` is any, and a leading `-` makes one optional.
impl Syntax<Vec<String>> for Compound {
    fn parse(&self, words: &[&[u8]], value: &mut Vec<String>) -> Parsed {
        if words.len() > 16 {
            return Err("Too many bind addresses specified.".into());
        }
        // A rewritten file could not spell such an address.
        let is_odd = |byte: &u8| !byte.is_ascii_graphic() || b"\"'".contains(byte);
        if list(words).iter().any(|word| word.is_empty() || word.iter().any(is_odd)) {
            return Err(
                "Invalid address: it is empty, or has a quote or a special character".into()
            );
        }
        *value = list(words).iter().map(|word| String::from_word(word)).collect::<Parsed<_>>()?;
        Ok(())
    }

    fn show(&self, value: &Vec<String>) -> Vec<u8> {
        joined(value)
    }

    fn file_values(&self, value: &Vec<String>) -> Vec<Vec<u8>> {
        vec![line_of_words(value.iter().map(String::as_bytes))]
    }

    fn describe(&self) -> String {
        "address ...".into()
    }
}

/// The percentiles of `latency-tracking-info-percentiles`.
impl Syntax<Vec<f64>> for Compound {
    fn parse(&self, words: &[&[u8]], value: &mut Vec<f64>) -> Parsed {
        let percentile = |word: &&[u8]| match number::<f64>(word).filter(|float| !float.is_nan()) {
            Some(percentile @ 0.0..=100.0) => Ok(percentile),
            Some(_) => {
                Err("latency-tracking-info-percentiles parameters should sit between [0.0,100.0]")
            }
            None => Err("Invalid latency-tracking-info-percentiles parameters"),
        };
        *value = list(words).iter().map(percentile).collect::<Result<_, _>>()?;
        Ok(())
    }

    fn show(&self, value: &Vec<f64>) -> Vec<u8> {
        joined(value.iter().map(|percentile| (percentile * 1e6).round() / 1e6))
    }

    fn describe(&self) -> String {
        "percentile ...".into()
    }
}

/// The scores of `oom-score-adj-values`: for a primary, a replica and a child process.
impl Syntax<[i32; 3]> for Compound {
    fn parse(&self, words: &[&[u8]], value: &mut [i32; 3]) -> Parsed {
        if words.len() != value.len() {
            return Err(WRONG_ARGUMENT_COUNT.into());
        }
        for (score, word) in value.iter_mut().zip(words) {
            *score = number(word)
                .filter(|score| (-2000..=2000).contains(score))
                .ok_or("Invalid oom-score-adj-values, elements must be between -2000 and 2000.")?;
        }
        Ok(())
    }

    fn show(&self, value: &[i32; 3]) -> Vec<u8> {
        joined(value)
    }

    fn describe(&self) -> String {
        "three scores".into()
    }
}

/// The server that this one replicates.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Primary {
    /// Its name or address.
    pub host: String,
    /// Its port.
    pub port: u16,
}

impl Syntax<Option<Primary>> for Compound {
    fn parse(&self, words: &[&[u8]], value: &mut Option<Primary>) -> Parsed {
        let [host, port] = words else { return Err(WRONG_ARGUMENT_COUNT.into()) };
        *value = if host.eq_ignore_ascii_case(b"no") && port.eq_ignore_ascii_case(b"one") {
            None
        } else {
            let port = number(port).ok_or("Invalid master port")?;
            Some(Primary { host: String::from_word(host)?, port })
        };
        Ok(())
    }

    fn show(&self, value: &Option<Primary>) -> Vec<u8> {
        joined(value.iter().map(|primary| format!("{} {}", primary.host, primary.port)))
    }

    fn file_values(&self, value: &Option<Primary>) -> Vec<Vec<u8>> {
        let line = |Primary { host, port }: &Primary| {
            line_of_words([host.as_bytes(), port.to_string().as_bytes()])
        };
        value.iter().map(line).collect()
    }

    fn describe(&self) -> String {
        "host port".into()
    }
}

/// How many unsent reply bytes a client may have. Zero is no limit.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct OutputLimit {
    /// The client is closed as soon as it reaches this.
    pub hard_bytes: u64,
    /// The client is closed if it stays above this for `soft_seconds`.
    pub soft_bytes: u64,
    /// How long it may stay above `soft_bytes`.
    pub soft_seconds: u64,
}

/// The output limit of each class of client.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct OutputLimits {
    /// For ordinary clients.
    pub normal: OutputLimit,
    /// For replicas.
    pub replica: OutputLimit,
    /// For subscribers.
    pub pubsub: OutputLimit,
}

impl OutputLimits {
    fn by_class(&self, replica_name: &str, size: fn(u64) -> String) -> [String; 3] {
        let classes =
            [("normal", self.normal), (replica_name, self.replica), ("pubsub", self.pubsub)];
        classes.map(|(class, OutputLimit { hard_bytes, soft_bytes, soft_seconds })| {
            format!("{class} {} {} {soft_seconds}", size(hard_bytes), size(soft_bytes))
        })
    }
}

impl Syntax<OutputLimits> for Compound {
    fn parse(&self, words: &[&[u8]], value: &mut OutputLimits) -> Parsed {
        let refusal = |what: &str| format!("{what} in buffer limit configuration.");
        let (groups, []) = words.as_chunks() else {
            return Err(refusal("Wrong number of arguments"));
        };
        for [class, hard, soft, seconds] in groups {
            let limit = match &class.to_ascii_lowercase()[..] {
                b"normal" => &mut value.normal,
                b"replica" | b"slave" => &mut value.replica,
                b"pubsub" => &mut value.pubsub,
                _ => return Err(refusal("Invalid client class specified")),
            };
            let (Some(hard_bytes), Some(soft_bytes), Some(soft_seconds)) =
                (size_in_bytes(hard), size_in_bytes(soft), number(seconds))
            else {
                return Err(refusal("Error in hard, soft or soft_seconds setting"));
            };
            *limit = OutputLimit { hard_bytes, soft_bytes, soft_seconds };
        }
        Ok(())
    }

    fn show(&self, value: &OutputLimits) -> Vec<u8> {
        joined(value.by_class("slave", |bytes| bytes.to_string()))
    }

    fn file_values(&self, value: &OutputLimits) -> Vec<Vec<u8>> {
        value.by_class("replica", size_with_unit).map(Vec::from).into()
    }

    fn describe(&self) -> String {
        "class hard soft seconds ...".into()
    }
}

/// How much memory all clients together may use. Zero bytes is no limit.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum ClientMemoryLimit {
    /// A bound that follows `maxmemory`, at which clients are slowed before any is closed.
    #[default]
    Auto,
    /// A fixed size.
    Bytes(u64),
    /// A percentage of `maxmemory`.
    PercentOfMaxmemory(u8),
}

impl Syntax<ClientMemoryLimit> for Compound {
    fn parse(&self, words: &[&[u8]], value: &mut ClientMemoryLimit) -> Parsed {
        let percent = words[0].strip_suffix(b"%").and_then(strict_integer);
        *value = match (size_in_bytes(words[0]), percent) {
            _ if words[0].eq_ignore_ascii_case(b"auto") => ClientMemoryLimit::Auto,
            (Some(bytes), _) => ClientMemoryLimit::Bytes(within(bytes.into(), -100, LONG_MAX)?),
            (_, Some(0)) => ClientMemoryLimit::Bytes(0),
            (_, Some(percent @ 1..=100)) => ClientMemoryLimit::PercentOfMaxmemory(percent as u8),
            (_, Some(101..)) => {
                return Err("percentage argument must be less or equal to 100".into());
            }
            _ => return Err("argument must be a memory or percent value".into()),
        };
        Ok(())
    }

    fn show(&self, value: &ClientMemoryLimit) -> Vec<u8> {
        match value {
            ClientMemoryLimit::Auto => b"auto".into(),
            ClientMemoryLimit::Bytes(bytes) => bytes.to_string().into(),
            ClientMemoryLimit::PercentOfMaxmemory(percent) => format!("{percent}%").into(),
        }
    }

    fn describe(&self) -> String {
        "auto, size or percentage".into()
    }
}

bitflags::bitflags! {
    /// The options of `SHUTDOWN`, which a signal can be given too.
    #[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
    pub struct ShutdownFlags: u8 {
        /// Saves, even if there are no save points.
        const SAVE = 1;
        /// Does not save.
        const NOSAVE = 1 << 1;
        /// Does not wait for lagging replicas.
        const NOW = 1 << 2;
        /// Stops even if saving fails.
        const FORCE = 1 << 3;
        /// A cluster primary refuses to stop while it still has slots.
        const SAFE = 1 << 4;
        /// A primary hands over to a replica even with `NOW`.
        const FAILOVER = 1 << 5;
        /// A primary does not hand over to a replica.
        const NOFAILOVER = 1 << 6;
    }

    /// What is counted for each slot of a cluster, beside its keys.
    #[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
    pub struct SlotStatistics: u8 {
        /// The time of its commands.
        const CPU = 1;
        /// The bytes that are received and sent for it.
        const NET = 1 << 1;
        /// The memory of its keys.
        const MEM = 1 << 2;
    }

    /// Which keyspace events are published, and on which families of channels.
    #[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
    pub struct KeyspaceEvents: u32 {
        /// `g`: commands on keys of any type, such as `DEL`.
        const GENERIC = 1;
        /// `$`: string commands.
        const STRING = 1 << 1;
        /// `l`: list commands.
        const LIST = 1 << 2;
        /// `s`: set commands.
        const SET = 1 << 3;
        /// `h`: hash commands.
        const HASH = 1 << 4;
        /// `z`: sorted set commands.
        const ZSET = 1 << 5;
        /// `x`: a key has expired.
        const EXPIRED = 1 << 6;
        /// `e`: a key was evicted.
        const EVICTED = 1 << 7;
        /// `t`: stream commands.
        const STREAM = 1 << 8;
        /// `d`: modules' types.
        const MODULE = 1 << 9;
        /// `a`: array commands.
        const ARRAY = 1 << 10;
        /// All of the above, which is what `A` stands for.
        const ALL = (1 << 11) - 1;
        /// `n`: a key was created.
        const NEW = 1 << 11;
        /// `o`: a value was overwritten as a whole.
        const OVERWRITTEN = 1 << 12;
        /// `c`: it was overwritten by one of another type.
        const TYPE_CHANGED = 1 << 13;
        /// `K`: publish on the channel of the key.
        const KEYSPACE = 1 << 14;
        /// `E`: publish on the channel of the event.
        const KEYEVENT = 1 << 15;
        /// `m`: a read found no key.
        const KEY_MISS = 1 << 16;
        /// `S`: publish a hash's fields on the channel of the key.
        const SUBKEYSPACE = 1 << 17;
        /// `T`: publish them on the channel of the event.
        const SUBKEYEVENT = 1 << 18;
        /// `I`: publish on a channel for each field.
        const SUBKEYSPACE_ITEM = 1 << 19;
        /// `V`: publish them on the channel of the event and the key together.
        const SUBKEYSPACE_EVENT = 1 << 20;
        /// The four that publish fields.
        const SUBKEYS = 0b1111 << 17;
    }
}

impl Named for SlotStatistics {
    const NAMES: &[(&str, Self)] = &[
        ("no", Self::empty()),
        ("yes", Self::all()),
        ("cpu", Self::CPU),
        ("net", Self::NET),
        ("mem", Self::MEM),
    ];
}

impl Syntax<SlotStatistics> for Compound {
    fn parse(&self, words: &[&[u8]], value: &mut SlotStatistics) -> Parsed {
        if words.is_empty() {
            return Err(SlotStatistics::refusal());
        }
        *value = words.iter().map(|word| Named::from_name(word)).collect::<Parsed<_>>()?;
        Ok(())
    }

    fn show(&self, value: &SlotStatistics) -> Vec<u8> {
        let (wholes, parts) = SlotStatistics::NAMES.split_at(2);
        match wholes.iter().find(|(_, whole)| whole == value) {
            Some((name, _)) => name.as_bytes().into(),
            None => joined(parts.iter().filter(|it| value.contains(it.1)).map(|it| it.0)),
        }
    }

    fn describe(&self) -> String {
        SlotStatistics::all_names()
    }
}

impl Named for ShutdownFlags {
    const NAMES: &[(&str, Self)] = &[
        ("default", Self::empty()),
        ("save", Self::SAVE),
        ("nosave", Self::NOSAVE),
        ("now", Self::NOW),
        ("force", Self::FORCE),
        ("safe", Self::SAFE),
        ("failover", Self::FAILOVER),
        ("nofailover", Self::NOFAILOVER),
    ];
}

impl ShutdownFlags {
    /// Whether a primary is to have a replica take its place before it stops.
    pub fn hands_over(self) -> bool {
        self.contains(Self::FAILOVER) || !self.intersects(Self::NOW | Self::NOFAILOVER)
    }

    /// The names of two options that are both set, and exclude each other.
    pub fn conflict(self) -> Option<&'static str> {
        if self.contains(Self::SAVE | Self::NOSAVE) {
            Some("SAVE and NOSAVE")
        } else if self.contains(Self::FAILOVER | Self::NOFAILOVER) {
            Some("FAILOVER and NOFAILOVER")
        } else {
            None
        }
    }
}

impl Syntax<ShutdownFlags> for Compound {
    fn parse(&self, words: &[&[u8]], value: &mut ShutdownFlags) -> Parsed {
        if words.is_empty() {
            return Err(ShutdownFlags::refusal());
        }
        *value = words.iter().map(|word| Named::from_name(word)).collect::<Parsed<_>>()?;
        if let Some(names) = value.conflict() {
            return Err(format!("shutdown options {names} can't be used simultaneously"));
        }
        Ok(())
    }

    fn show(&self, value: &ShutdownFlags) -> Vec<u8> {
        let names = ShutdownFlags::NAMES.iter();
        let set = names.filter(|(_, flag)| flag == value || value.intersects(*flag));
        joined(set.map(|(name, _)| name))
    }

    fn describe(&self) -> String {
        ShutdownFlags::all_names()
    }
}

/// The letter of each bit of [`KeyspaceEvents`], lowest first.
const EVENT_LETTERS: &[u8] = b"g$lshzxetdanocKEmSTIV";

fn event_letters(mut events: KeyspaceEvents) -> Vec<u8> {
    let mut letters = Vec::new();
    if events.contains(KeyspaceEvents::ALL) {
        letters.push(b'A');
        events -= KeyspaceEvents::ALL;
    }
    for (bit, &letter) in EVENT_LETTERS.iter().enumerate() {
        if events.bits() & (1 << bit) != 0 {
            letters.push(letter);
        }
    }
    letters
}

impl Syntax<KeyspaceEvents> for Compound {
    fn parse(&self, words: &[&[u8]], value: &mut KeyspaceEvents) -> Parsed {
        let class = |letter: &u8| match EVENT_LETTERS.iter().position(|known| known == letter) {
            Some(bit) => Ok(KeyspaceEvents::from_bits_retain(1 << bit)),
            None if *letter == b'A' => Ok(KeyspaceEvents::ALL),
            None => Err("Invalid event class character. Use 'Ag$lshzxeKEtmdnocaSTIV'."),
        };
        *value = words[0].iter().map(class).collect::<Result<_, _>>()?;
        Ok(())
    }

    fn show(&self, value: &KeyspaceEvents) -> Vec<u8> {
        // Redis leaves these out after `A`, though `A` does not include them.
        let hidden =
            KeyspaceEvents::NEW | KeyspaceEvents::OVERWRITTEN | KeyspaceEvents::TYPE_CHANGED;
        event_letters(if value.contains(KeyspaceEvents::ALL) { *value - hidden } else { *value })
    }

    fn file_values(&self, value: &KeyspaceEvents) -> Vec<Vec<u8>> {
        vec![event_letters(*value)]
    }

    fn describe(&self) -> String {
        "letters of `Ag$lshzxeKEtmdnocaSTIV`".into()
    }
}
