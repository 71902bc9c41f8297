//! Any bytes on the control socket: no panic, and a request that parses survives a round trip.
#![no_main]

#[path = "../../tools/src/control/protocol.rs"]
mod protocol;
#[path = "../../tools/src/json_lines.rs"]
mod json_lines;

use json_lines::{receive, send};
use protocol::{MAX_REPLY_BYTES, MAX_REQUEST_BYTES, Reply, Request};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    _ = receive::<Reply>(bytes, MAX_REPLY_BYTES);
    if let Ok(request) = receive::<Request>(bytes, MAX_REQUEST_BYTES) {
        let mut line = Vec::new();
        send(&mut line, &request).unwrap();
        assert_eq!(receive::<Request>(&line[..], MAX_REQUEST_BYTES).unwrap(), request);
    }
});
