//! The list of the value types that this server has besides the built-in ones.

use object::Limits;
use object::module::ModuleType;

/// A new type is added here, as `ModuleType::of::<Json>()`. Dumps and `RESTORE` can then hold it.
const MODULE_TYPES: &[ModuleType] = &[];

/// Redis's default limits, which carry the list to all that loads values.
pub(crate) fn default_limits() -> Limits {
    let mut limits = Limits::default();
    limits.module_types = MODULE_TYPES;
    limits
}
