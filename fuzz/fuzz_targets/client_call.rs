#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let _ = mendfs_fuzz::client_call(bytes);
});
