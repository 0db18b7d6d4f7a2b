//! Who sits where in a code that is cut into planes, whichever of the two it is.

use mendfs_codes::{CodeSpec, Digit, Positions, Section};

/// As `[digit][seat]`, the positions that sit there.
pub(super) type Seating = Vec<Vec<Positions>>;

pub(super) fn sub_chunks(seating: &Seating) -> usize {
    seating.iter().fold(1, |product, digit| product.saturating_mul(digit.len()))
}

/// `None` for a code that has no digits.
pub(super) fn seating_of(code: &CodeSpec) -> Option<Seating> {
    let section = |section: &Section| {
        let member = |seat| section.members.get(seat).map(|&at| usize::from(at)).into_iter().collect();
        (0..section.seats.into()).map(member).collect()
    };
    let digit = |digit: &Digit| {
        let members = |seat| digit.members.iter().filter(move |member| member.seat == seat);
        (0..digit.seats).map(|seat| members(seat).map(|member| usize::from(member.position)).collect()).collect()
    };
    match code {
        CodeSpec::Coupled { sections, .. } => Some(sections.iter().map(section).collect()),
        CodeSpec::SharedDigits { digits, .. } => Some(digits.iter().map(digit).collect()),
        _ => None,
    }
}
