//! Options from PETSc's database.
//!
//! All are read as text, so that a bad value gets r3mg's own message, with the values allowed.

use super::object::text;
use super::state::State;
use super::{c_string, call, get, sys};
use r3mg_core::host::{DECLARATIONS, Result};
use std::ffi::{c_char, c_void};

/// Lists an option for `-help`, and returns its value if it is given.
pub(super) fn read(
    items: *mut c_void,
    name: &str,
    help: &str,
    current: &str,
) -> Result<Option<String>> {
    let mut value: [c_char; 4096] = [0; _];
    let [name, help, current] = [name, help, current].map(c_string);
    let given = get!(r3mg_option(
        items,
        name.as_ptr(),
        help.as_ptr(),
        current.as_ptr(),
        value.as_mut_ptr(),
        value.len()
    ))?;
    Ok((given != 0).then(|| text(value.as_ptr())))
}

/// Takes all the options or, if one is bad, none.
pub(super) fn set_from_options(pc: sys::PC, items: *mut c_void) -> Result<()> {
    // These would be the options of another prefix.
    if restore_prefix(pc)? {
        return Ok(());
    }
    State::change(pc, |state| read_all(state, pc, items))
}

/// Gives the PC back a prefix that deal.II's adapter has pinned, and says whether it had lost it.
pub(super) fn restore_prefix(pc: sys::PC) -> Result<bool> {
    let holder = get!(PetscObjectQuery(pc.cast(), c"r3mg_options_prefix".as_ptr()))?;
    if holder.is_null() {
        return Ok(false);
    }
    let pinned = get!(PetscObjectGetOptionsPrefix(holder))?;
    let is_lost = text(pinned) != text(get!(PCGetOptionsPrefix(pc))?);
    call!(PCSetOptionsPrefix(pc, pinned)).map(|()| is_lost)
}

fn read_all(state: &mut State, pc: sys::PC, items: *mut c_void) -> Result<()> {
    let mut options = state.options.clone();
    call!(r3mg_options_heading(
        items,
        c"r3mg options (those of the coarsest level's KSP start with -r3mg_coarse_)".as_ptr()
    ))?;
    for option in DECLARATIONS {
        let help = option.help();
        let current = option.show(&options).unwrap_or("default".into());
        if let Some(word) = read(items, &format!("-pc_r3mg_{}", option.name), &help, &current)? {
            option.parse(&mut options, &word)?;
        }
    }
    let help = "Write points and boxes to this .vtu file, for ParaView";
    let picture = match read(
        items,
        "-pc_r3mg_view_agglomerates",
        help,
        state.picture.as_deref().unwrap_or("none"),
    )? {
        Some(path) if path.is_empty() => Some("agglomerates.vtu".into()),
        given => given.or(state.picture.clone()),
    };
    if (&options, &picture) != (&state.options, &state.picture) {
        (state.options, state.picture) = (options, picture);
        state.invalidate(pc);
    }
    Ok(())
}
