//! Lua scripts and functions. See docs/scripting.md.

// Every script run must begin with `libraries::forget_settings()`.
#[cfg_attr(not(test), expect(dead_code, unused_imports, reason = "EVAL does not exist yet"))]
mod libraries;
