//! Drawing a string that has an allocation of its own.

use sds::{Sds, draw_field, excerpt};

use super::long::Buffer;
use super::{EMBSTR_LEN_MAX, Encoding, Str, StrRef};
use crate::Limits;
use crate::draw::counted;
use crate::hyperloglog::HyperLogLog;

fn draw_sds(bytes: &Sds) -> String {
    format!("The string, an sds\n{}", bytes.draw())
}

fn draw_buffer(kind: &str, bytes: &[u8]) -> String {
    format!("The string, {kind}\n{}", draw_field(0, bytes, excerpt(bytes)))
}

impl Str {
    pub(crate) fn draw(&self) -> String {
        const SHARED: &str = "a buffer without a header, which replies share instead of copying";
        match &self.0 {
            Encoding::Int(number) => format!("The string is the integer {number}.\n"),
            Encoding::Editable(bytes) => draw_sds(bytes),
            Encoding::Shared(bytes) => draw_buffer(SHARED, bytes),
            Encoding::Long(buffer) => match &**buffer {
                Buffer::Editable(bytes) => draw_sds(bytes),
                Buffer::Shared(bytes) => draw_buffer(SHARED, bytes),
                Buffer::Unshared(bytes) => {
                    let kind = format!("a buffer with room for {} bytes", bytes.capacity());
                    draw_buffer(&kind, bytes)
                }
            },
        }
    }
}

impl StrRef<'_> {
    /// Whether it is a dense HyperLogLog, or `None` if it is none at all.
    fn is_dense_counter(self) -> Option<bool> {
        HyperLogLog::open(&*self.text()).ok().map(|counter| counter.is_dense())
    }

    pub(crate) fn outline(self) -> String {
        let form = match (self.is_dense_counter(), self) {
            (Some(true), _) => "a dense HyperLogLog",
            (Some(false), _) => "a sparse HyperLogLog",
            (None, Self::Int(_)) => "kept as an integer",
            (None, Self::Fixed(_)) => "inside its key's entry",
            (None, Self::Editable(_)) => "in a buffer that is edited in place",
            (None, Self::Shared(_)) => "in a shared buffer",
        };
        format!("a string of {}, {form}", counted(self.len(), "byte"))
    }

    pub(crate) fn next_conversion(self, limits: &Limits) -> Vec<String> {
        let mut causes = Vec::new();
        if self.is_dense_counter() == Some(false) {
            let bytes_max = limits.hll_sparse_max_bytes;
            causes.push(format!("To dense past {bytes_max} bytes (hll-sparse-max-bytes)"));
        } else if self.encoding() != "raw" {
            causes.push("To raw by an edit in place, such as APPEND, SETRANGE or SETBIT".into());
        }
        causes.push(format!(
            "SET or INCR chooses anew: int, embstr up to {EMBSTR_LEN_MAX} bytes, and else raw"
        ));
        causes
    }
}
