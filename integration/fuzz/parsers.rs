//! Fuzzes every parser: `cargo fuzz run --fuzz-dir integration/fuzz -s none parsers`.

#![no_main]

use std::path::Path;

libfuzzer_sys::fuzz_target!(init: seed_corpus(), |input: &[u8]| farthing::fuzz::run(input));

fn seed_corpus() {
    let corpus = Path::new(env!("CARGO_MANIFEST_DIR")).join("corpus/parsers");
    for (index, sample) in farthing::fuzz::samples().enumerate() {
        std::fs::write(corpus.join(format!("sample-{index}")), sample).expect("a corpus folder");
    }
}
