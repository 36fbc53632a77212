//! Assertions through the Antithesis SDK for Rust.

use antithesis_sdk::prelude::*;
use antithesis_sdk::serde_json::json;

pub fn assert(is_sound: bool) {
    antithesis_init();
    assert_always!(true, "Rust starts");
    assert_always!(is_sound, "Rust is sound", &json!({"sound": is_sound}));
    if is_sound {
        assert_always!(true, "Rust gets here");
    }
}
