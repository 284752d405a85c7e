use std::io::{Read, Write};

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use super::*;
use crate::policy::Kind;
use crate::sim::stats::per_byte;

#[test]
fn the_forms_that_spreadsheets_save_read_alike() {
    let expected =
        [(0.0, 1, 2, 300), (1.5, 4, 5, 600)].map(|(time, host, object, size)| TraceRow {
            time,
            host,
            object,
            size,
        });
    for text in [
        "time,host,object,size\n0,1,2,300\n1.5,4,5,600",
        "\u{feff}time,host,object,size\r\n0,1,2,300\r\n\r\n,,,\r\n1.5,4,5,600\r\n",
        "time,host,object,size\r0,1,2,300\r1.5,4,5,600\r",
        "Last week, all sites\n\nTime; Host; Object; Size\n0; 1; 2; 300\n1.5; 4; 5; 600.0\n",
        "size\tnote\tobject\thost\ttime\n300\t\"a\tb\"\t2\t1\t0\n\"600\"\t\t5\t4\t1.5\t\n",
        "# time,host,object,size\n0,1,2,300\n# next day\ntime,host,object,size\n1.5,4,5,600\n",
    ] {
        assert_eq!(rows(text.as_bytes()).unwrap(), expected, "{text:?}");
    }
}

#[test]
fn a_bad_trace_is_refused_with_its_line_and_cause() {
    for (body, cause) in [
        ("", "no requests"),
        ("0,1,2,3\n0,1,2,-3\n", "line 3: `size` is `-3`"),
        ("0,1,2,1.500\n", "line 2: `size` is `1.500`"),
        ("0,1,2,1,500\n", "line 2 has more fields"),
        ("0,1,2\n", "line 2: `size` is ``"),
        ("#REF!,1,2,3\n", "line 2: `time` is `#REF!`"),
        ("NaN,1,2,3\n", "line 2: `time`"),
        ("0,\x1b[2J,2,3\n", "`host` is `\\u{1b}[2J`"),
    ] {
        let text = format!("time,host,object,size\n{body}");
        let error = Trace::read(text.as_bytes(), 3).err().unwrap().to_string();
        assert!(error.contains(cause), "{error}");
    }
    assert!(matches!(
        rows(&b"0,1,2,3\n"[..]),
        Err(TraceReadError::NoHeader)
    ));
    let endless = b"time,host,object,size\n\"".chain(std::io::repeat(b'x'));
    assert!(matches!(
        rows(endless),
        Err(TraceReadError::UnterminatedRow { line: 2 })
    ));
}

#[test]
fn gzip_is_detected_by_content_and_must_be_complete() {
    let mut compressed = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    compressed
        .write_all(b"time,host,object,size\n0,1,2,3\n")
        .unwrap();
    let compressed = compressed.finish().unwrap();
    let file = tempfile::NamedTempFile::new().unwrap();
    let read = |bytes| {
        std::fs::write(file.path(), bytes).unwrap();
        rows(read::open(file.path()).unwrap())
    };
    assert_eq!(read(&compressed[..]).unwrap().len(), 1);
    assert!(read(&compressed[..compressed.len() - 6]).is_err());
}

#[test]
fn the_link_follows_the_host_unless_there_is_only_one() {
    let links = |body: &str| {
        let trace = Trace::read(format!("time,host,object,size\n{body}").as_bytes(), 3).unwrap();
        trace
            .objects
            .iter()
            .map(|item| item.route.0)
            .collect::<Vec<_>>()
    };
    assert_eq!(links("0,7,5,1\n0,7,3,1\n0,7,5,1\n0,7,5,2\n"), [2, 0, 2]);
    assert_eq!(links("0,7,5,1\n0,9,5,1\n"), [1, 0]);
}

#[test]
fn no_policy_beats_the_optimum_and_the_optimum_pays_compulsory_misses() {
    let prices = per_byte(&[0.0, 1.0, 10.0]);
    for seed in 0..10 {
        let mut rng = Xoshiro256PlusPlus::seed_from_u64(seed);
        let mut text = String::from("time,host,object,size\n");
        for time in 0..500 {
            let object = rng.random_range(0..60u64).min(rng.random_range(0..60));
            text += &format!("{time},0,{object},{}\n", object * object % 97);
        }
        let trace = Trace::read(text.as_bytes(), 3).unwrap();
        let setup = SimCacheConfig::new(seed * 300, prices.clone());
        let outcomes = trace.run_all(&SimPolicy::ALL, setup, &|_| {}).unwrap();
        let costs: Vec<f64> = outcomes
            .iter()
            .map(|run| run.cost_fraction(&prices))
            .collect();
        let (optimum, floor) = (
            costs[costs.len() - 1],
            trace.compulsory_misses().cost_fraction(&prices),
        );
        assert!(
            costs.iter().all(|&cost| cost >= optimum) && optimum >= floor,
            "{costs:?}"
        );
        if seed == 9 {
            assert_eq!(
                (SimPolicy::ALL[0], costs[0]),
                (SimPolicy::Proxy(Kind::Lru), floor)
            );
        }
    }
}

fn rows(input: impl Read) -> Result<Vec<TraceRow>, TraceReadError> {
    TraceRows::new(input)?.collect()
}
