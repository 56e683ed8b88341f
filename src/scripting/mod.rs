//! Lua scripts and functions. See docs/scripting.md.
