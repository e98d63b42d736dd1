//! What the running code is inside of.

/// Commands run inside `EXEC` and scripts, and turns of the event loop inside slow scripts and loads.
#[derive(Debug, Default, Clone, Copy)]
pub(crate) struct Nesting {
    /// The units that have begun and not ended. A unit is a command, or a step of expiry or eviction.
    units: usize,
    /// The turns that a slow script or a load is running, to answer `BUSY` or `LOADING`.
    inner_turns: usize,
    is_waking: bool,
}

impl Nesting {
    /// Whether nothing is under way, so that the data is whole and may be changed.
    #[inline]
    pub(crate) fn is_idle(self) -> bool {
        self.units + self.inner_turns == 0
    }

    /// Whether a slow script or a load is waiting for this turn to end.
    #[inline]
    pub(crate) fn is_in_inner_turn(self) -> bool {
        self.inner_turns > 0
    }

    /// Whether the running command is inside a transaction, a script or an inner turn. The data may
    /// then hold half of some atomic work.
    #[inline]
    pub(crate) fn is_command_nested(self) -> bool {
        self.units + self.inner_turns > 1
    }

    /// Whether blocked commands are running again, at the end of the command that made their keys ready.
    #[inline]
    pub(crate) fn is_waking(self) -> bool {
        self.is_waking
    }

    pub(crate) fn set_waking(&mut self, is_waking: bool) {
        self.is_waking = is_waking;
    }

    #[inline]
    pub(crate) fn enter_unit(&mut self) {
        self.units += 1;
    }

    #[inline]
    pub(crate) fn leave_unit(&mut self) {
        self.units -= 1;
    }

    pub(crate) fn enter_inner_turn(&mut self) {
        self.inner_turns += 1;
    }

    pub(crate) fn leave_inner_turn(&mut self) {
        self.inner_turns -= 1;
    }
}
