//! What each code stores is a format. If one of these digests changes, existing stripes no longer decode.

use super::stripe::{Stripe, run};
use super::{coupled, local_groups, reed_solomon, regenerating, shared_digits, xor};
use crate::CodeSpec;

/// A spec with arbitrary coefficients in place of those that repairs would have drawn.
fn with_generator(mut spec: CodeSpec, bytes: usize) -> CodeSpec {
    if let CodeSpec::Regenerating { generator, .. } = &mut spec {
        *generator = Some((0..bytes).map(|at| (at * at / 3 + at) as u8).collect());
    }
    spec
}

fn cases() -> Vec<(CodeSpec, &'static str)> {
    let halved = || regenerating::broadcast([14, 10, 13, 1], [4, 1, 40]);
    vec![
        (reed_solomon::spec(4, 2), "b53912071699b401"),
        (reed_solomon::spec(10, 4), "fd712be648b44cff"),
        (reed_solomon::spec(3, 5), "2d205f1eeb6d0f04"),
        (coupled::regular(4, 2), "b9e742c03760c02e"),
        (coupled::regular(6, 3), "e47bd8d3103fa0f1"),
        (coupled::spec(3, &[(3, &[4, 0]), (1, &[2]), (2, &[1, 5]), (2, &[3])]), "94b72485ba3fa252"),
        (shared_digits::written_out(), "42a0f09a1d12604b"),
        (local_groups::spec(6, &[(4, 2), (4, 3), (4, 3)]), "8b23cef2ced17d5f"),
        (local_groups::spec(4, &[(3, 2), (4, 2)]), "d7f0de40af677988"),
        (local_groups::spec(2, &[(2, 1), (1, 1), (2, 1)]), "13c01ec57a6efc75"),
        (local_groups::spec(7, &[(6, 5), (5, 4)]), "c3685367afed4674"),
        (xor::simplex(), "e3d6f8e2291ebb4f"),
        (regenerating::cluster(), "778c9a14eb09d174"),
        (regenerating::two_valued(), "ceffea009d54cacb"),
        (regenerating::broadcast([11, 4, 9, 2], [7, 2, 28]), "1bd796b43820a01f"),
        (regenerating::broadcast([11, 4, 9, 2], [9, 2, 32]), "54722c809af34796"),
        (halved(), "2cf3ad6b5ac7493e"),
        (with_generator(regenerating::cluster(), 10 * 6), "0ea1e748eb6eaf82"),
        (with_generator(halved(), 56 * 40 * 2), "bf50ec49d71e84c5"),
    ]
}

#[test]
fn stored_bytes_never_change() {
    let digest = |spec| blake3::hash(&Stripe::new(spec).chunks.concat().concat()).to_hex()[..16].to_owned();
    let cases = cases();
    let (found, expected): (Vec<String>, Vec<&str>) = cases.iter().map(|(spec, known)| (digest(spec), known)).unzip();
    assert_eq!(found, expected);
}

/// Long symbols take several tiles, the last one short. A single block takes one.
#[test]
fn a_recipe_gives_the_same_bytes_on_any_aligned_range() {
    for spec in [reed_solomon::spec(4, 2), coupled::regular(4, 2), local_groups::spec(3, &[(3, 2); 2]), xor::simplex()]
    {
        let stripe = Stripe::with_symbol_bytes(&spec, 64 * 1531);
        let everything: Vec<usize> = (0..stripe.code.data_symbols()).collect();
        let survivors: Vec<usize> = (2..stripe.code.width()).collect();
        let reads = stripe.read(&survivors, &everything).unwrap();
        let reader = stripe.code.reader(&survivors, &everything).unwrap();
        for range in [0..0, 64..128, 64 * 700..64 * 1531] {
            let part = |symbol: crate::Symbol| &stripe.chunks[symbol.position][symbol.index][range.clone()];
            let inputs: Vec<&[u8]> = reads.iter().copied().map(part).collect();
            let expected: Vec<&[u8]> = everything.iter().map(|&at| part(stripe.code.home(at).unwrap())).collect();
            assert!(run(&reader.recipe, &inputs, everything.len(), range.len()) == expected, "{spec:?} at {range:?}");
        }
    }
}
