//! What the codec saves, and that it never returns a wrong byte.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use proptest::prelude::*;
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use super::samples::*;
use super::split::Splitter;
use super::*;

/// The size of the delta, as a share of the body's.
fn share(base: &[u8], body: &[u8]) -> f64 {
    let delta = encode(base, body);
    assert!(decode(base, &delta).unwrap() == body);
    delta.len() as f64 / body.len() as f64
}

fn random(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    SmallRng::seed_from_u64(seed).fill_bytes(&mut bytes);
    bytes
}

#[test]
fn gzip_is_seen_through_at_every_level() {
    for level in [0, 1, 6, 9] {
        let [old, new] = [1, 2].map(|version| gzip(&document(6_000, version, 5_000), level));
        assert!(
            share(&old, &new) < 0.2,
            "level {level}: {}",
            share(&old, &new)
        );
    }
}

#[test]
fn xz_is_seen_through_at_the_usual_presets_and_comes_back_at_any() {
    let pair = |preset| [1, 2].map(|version| xz(&document(3_000, version, 2_000), preset));
    for [old, new] in [1, 6].map(pair) {
        assert!(share(&old, &new) < 0.1);
    }
    let [old, new] = pair(0);
    assert!(share(&old, &new) < 1.01);
}

#[test]
fn zstd_is_seen_through_at_the_usual_levels_and_comes_back_at_any() {
    let pair = |lines, level, is_threaded| {
        [1, 2].map(|version| zstd(&document(lines, version, 20), level, is_threaded))
    };
    let as_text = |body: &[u8]| {
        let payload = payload::as_text(&Splitter::default().split(body, true), |_| true)?;
        Some(payload::rebuild(&payload).unwrap())
    };
    // The first two are longer than the sample that settings are tried on.
    for [old, new] in [
        pair(20_000, 3, true),
        pair(20_000, 3, false),
        pair(2_000, 19, true),
    ] {
        assert!(as_text(&new).unwrap() == new);
        assert!(share(&old, &new) < 0.3, "{}", share(&old, &new));
    }
    let [old, new] = pair(2_000, 6, false);
    assert!(as_text(&new).is_none());
    assert!(share(&old, &new) < 1.01);
}

#[test]
fn a_zstd_bomb_is_left_packed() {
    let bomb = zstd(&vec![0; 25 << 20], 1, false);
    assert!(!Splitter::default().split(&bomb, true).has_text());
}

#[test]
fn a_long_stream_is_given_to_preflate_in_short_parts() {
    let body = gzip(&random(1, 1_500_000), 1);
    let segment = Splitter::default().split(&body, true);
    assert_eq!(segment.length, body.len());
    assert!(segment.parts.iter().all(|it| it.tokens().len() < 400_000));
}

#[test]
fn a_block_with_too_many_tokens_is_not_given_to_preflate() {
    let literals = |runs: usize| deflate::Inflated {
        tokens: [&[3][..], &b"\x04text".repeat(runs), &[0]].concat(),
        text: b"text".repeat(runs),
        window_len: 0,
        is_final: true,
    };
    assert!(deflate::predict::corrections(&literals(1_000)).is_some());
    assert!(deflate::predict::corrections(&literals(110_000)).is_none());
}

#[test]
fn a_segment_is_sent_as_tokens_once_its_time_for_text_is_spent() {
    let [old, new] = [1, 2].map(|version| gzip(&document(2_000, version, 20), 6));
    let segment = Splitter::default().split(&new, true);
    let size = |text_time| {
        let mut packer = packer::Packer::new(source(&old), key());
        packer.text_time = text_time;
        packer
            .pack(&segment, new.len())
            .map_or(new.len(), |it| it.size())
    };
    assert!(size(Duration::ZERO) > 2 * size(Duration::from_secs(60)));
}

#[test]
fn the_longer_a_frame_takes_to_arrive_the_more_bytes_go_before_it() {
    let lead = |length| {
        let body = data_encoding::HEXLOWER.encode(&random(1, length));
        let mut delta = BytesMut::from(&encode(b"", body.as_bytes())[..]);
        match DeltaFrame::take(&mut delta).unwrap() {
            Some(DeltaFrame::Plain { bytes, .. }) => bytes.len(),
            _ => 0,
        }
    };
    assert_eq!([lead(1_000), lead(600_000)], [32, MAX_LEAD_LEN]);
}

#[test]
fn zip_members_are_found_in_any_order() {
    let member = |lines, version| zip_member("name", &document(lines, version, 400));
    let old = [member(900, 1), member(2_000, 1), random(1, 9_000)].concat();
    let new = [random(1, 9_000), member(2_000, 2), member(900, 1)].concat();
    assert!(share(&old, &new) < 0.1);
}

#[test]
fn content_is_found_wherever_it_has_moved_in_a_large_base() {
    let parts = [1, 2, 3].map(|seed| random(seed, 1_700_000));
    let moved = [&parts[2][..], &parts[0], &parts[1]].concat();
    assert!(share(&parts.concat(), &moved) < 0.001);
}

#[test]
fn without_a_base_text_is_compressed_and_random_bytes_barely_grow() {
    assert!(share(b"", &document(2_000, 1, 10)) < 0.3);
    assert!(share(b"", &random(1, 300_000)) < 1.001);
}

#[test]
fn a_stream_is_rebuilt_from_text_when_it_spans_segments() {
    let body = gzip(&document(30_000, 1, 10), 6);
    let (mut splitter, mut rebuilt, mut texts) = (Splitter::default(), Vec::new(), 0);
    while rebuilt.len() < body.len() {
        let end = body.len().min(rebuilt.len() + 90_000);
        let segment = splitter.split(&body[rebuilt.len()..end], end == body.len());
        let payload = payload::as_text(&segment, |_| true).inspect(|_| texts += 1);
        let payload = payload.unwrap_or_else(|| payload::as_tokens(&segment));
        rebuilt.extend(payload::rebuild(&payload).unwrap());
    }
    assert!(rebuilt == body);
    assert!(texts >= 2, "{texts}");
}

#[test]
fn a_bomb_is_unpacked_only_so_far() {
    let bomb = gzip(&vec![0; 1 << 20], 9).repeat(200);
    let (mut splitter, mut unpacked) = (Splitter::default(), 0);
    while (splitter.offset as usize) < bomb.len() {
        let segment = splitter.split(&bomb[splitter.offset as usize..], true);
        assert!(segment.unpacked_len < 10 << 20);
        unpacked += segment.unpacked_len;
    }
    assert!(unpacked < 50 << 20, "{unpacked}");
}

#[test]
fn a_wrong_base_gives_an_error_and_the_rest_can_follow_plain() {
    let [old, other, new] = [1, 2, 3].map(|version| document(2_000, version, 2));
    let delta = encode(&old, &new);
    let (mut decoder, mut body) = (DeltaDecoder::new(source(&other), key()), Vec::new());
    assert!(decode_into(&mut decoder, &delta, &mut body).is_err());
    assert_eq!(body, new[..32]);

    let mut plain = DeltaEncoder::new(None, decoder.position(), key());
    plain.stop_packing();
    decode_into(&mut decoder, &encode_in_steps(plain, &new, 999), &mut body).unwrap();
    assert!(decoder.is_complete() && body == new);
}

#[test]
fn a_payload_signed_with_another_secret_is_not_rebuilt() {
    let body = document(2_000, 1, 10);
    let forger = DeltaEncoder::new(None, 0, PayloadKey::new("another secret"));
    let delta = encode_in_steps(forger, &body, usize::MAX);
    let decoded = decode_into(&mut DeltaDecoder::new(None, key()), &delta, &mut Vec::new());
    assert!(matches!(decoded, Err(DeltaError::WrongSignature)));
}

#[test]
fn a_sender_that_loses_its_base_continues_without_it() {
    struct Lost;
    impl BaseSource for Lost {
        fn length(&self) -> u64 {
            1_000
        }
        fn read(&self, _: Range<u64>) -> Option<Bytes> {
            None
        }
    }
    let body = document(100, 1, 10);
    let delta = encode_in_steps(
        DeltaEncoder::new(Some(Arc::new(Lost)), 0, key()),
        &body,
        999,
    );
    assert_eq!(decode(b"", &delta), Some(body));
}

/// Each version is two outputs of gzip 1.12, one of xz 5.4 and one of zstd 1.5. The delta has every
/// kind of part.
#[test]
fn a_delta_of_format_1_is_decoded() {
    let decoded = decode(include_bytes!("old.bin"), include_bytes!("format-1.delta"));
    assert_eq!(decoded.unwrap(), include_bytes!("new.bin"));
}

/// Archives, noise and things that look like headers, joined and then damaged.
fn bodies() -> impl Strategy<Value = Vec<u8>> {
    let text = || (0..300u64, 0..3u64).prop_map(|(lines, version)| document(lines, version, 20));
    let part = prop_oneof![
        (text(), 0..10u32).prop_map(|(text, level)| gzip(&text, level)),
        text().prop_map(|text| zip_member("a", &text)),
        text().prop_map(|text| xz(&text, 1)),
        text().prop_map(|text| zstd(&text, 3, true)),
        text(),
        prop::collection::vec(any::<u8>(), 0..200),
        (0..32u8).prop_map(|flags| vec![0x1f, 0x8b, 8, flags]),
    ];
    let damage = prop::collection::vec(any::<(usize, u8)>(), 0..3);
    (prop::collection::vec(part, 0..5), damage).prop_map(|(parts, damage)| {
        let mut body = [parts.concat(), vec![0]].concat();
        for (position, byte) in damage {
            let position = position % body.len();
            body[position] = byte;
        }
        body
    })
}

proptest! {
    #![proptest_config(crate::property_tests::seeded(48))]

    #[test]
    fn any_body_comes_back_from_any_base_at_any_pace(
        base in bodies(), body in bodies(), step in 300..9_000usize,
    ) {
        let delta = encode_in_steps(DeltaEncoder::new(source(&base), 0, key()), &body, step);
        prop_assert_eq!(decode(&base, &delta), Some(body));
    }

    #[test]
    fn a_damaged_delta_gives_only_right_bytes_and_can_be_resumed(
        base in bodies(), body in bodies(), position: usize, flip in 1..=255u8,
    ) {
        let mut delta = encode_in_steps(DeltaEncoder::new(source(&base), 0, key()), &body, 2_000);
        let position = position % delta.len();
        delta[position] ^= flip;
        let (mut decoder, mut decoded) = (DeltaDecoder::new(source(&base), key()), Vec::new());
        let _ = decode_into(&mut decoder, &delta, &mut decoded);
        prop_assert!(body.starts_with(&decoded));

        let resumed = DeltaEncoder::new(source(&base), decoder.position(), key());
        decode_into(&mut decoder, &encode_in_steps(resumed, &body, 5_000), &mut decoded).unwrap();
        prop_assert!(decoder.is_complete() && decoded == body);
    }
}
