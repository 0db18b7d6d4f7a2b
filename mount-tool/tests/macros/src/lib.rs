//! Takes the place of the built-in `#[test]`, which drops its function in silence under a custom runner.

use proc_macro::TokenStream;

/// Registers a function with the runner in `harness/runner.rs`.
#[proc_macro_attribute]
pub fn test(_: TokenStream, function: TokenStream) -> TokenStream {
    let mut from_fn = function.clone().into_iter().skip_while(|token| token.to_string() != "fn");
    let name = from_fn.nth(1).expect("a test is a function");
    let test = format!(r#"crate::harness::Test {{ path: concat!(module_path!(), "::{name}"), run: {name} }}"#);
    let registration: TokenStream = format!("inventory::submit! {{ {test} }}").parse().expect("it is Rust");
    [function, registration].into_iter().collect()
}
