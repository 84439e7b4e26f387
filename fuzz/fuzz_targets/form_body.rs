#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| ringway::fuzz::form_body(input));
