//! Whole-server tests of Kermes.
