//! A small reactor: readiness, timers and wake-ups.
