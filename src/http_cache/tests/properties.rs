use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;

use super::*;

/// Headers that the rules read, with values made of fragments that the rules look for.
fn any_fields() -> impl Strategy<Value = HeaderMap> {
    let names = "accept-encoding accept-language age cache-control cache-control cache-groups \
        cdn-cache-control connection content-encoding content-length content-location \
        content-range date etag expires if-match if-modified-since if-none-match if-range \
        last-modified location range set-cookie vary";
    let fragments = "max-age=~s-maxage=~max-stale~stale-if-error=~private=~no-cache~public~bytes=~\
        bytes ~0~7~18446744073709551615~-~/~,~;~q=~\"~\\~W/~*~ ~é~..~gzip~accept-encoding~\
        Fri, 31 Dec 9999 23:59:59 GMT~Sat Jan  1 00:00:00 0000~Monday, 01-Jan-29 00:00:00 GMT";
    let name = select(names.split(' ').collect::<Vec<_>>()).prop_map(HeaderName::from_static);
    let value = vec(select(fragments.split('~').collect::<Vec<_>>()), 0..6)
        .prop_map(|parts| HeaderValue::from_bytes(parts.concat().as_bytes()).unwrap());
    vec((name, value), 0..10).prop_map(HeaderMap::from_iter)
}

proptest! {
    #![proptest_config(crate::property_tests::seeded(1000))]

    #[test]
    fn any_heads_give_a_variant_that_suits_its_request_survives_the_disk_and_has_no_cookie(
        asked in any_fields(),
        sent in any_fields(),
        news in any_fields(),
        now in -100i64..1_000_000,
    ) {
        let mut fetch = fetch(r#"etag: "1" | content-length: 100"#);
        fetch.request.headers = asked.clone();
        fetch.response.headers.extend(sent);
        invalidation(&http::Method::PUT, &URL.parse().unwrap(), &fetch.response);
        let Ok(mut stored) = fetch.evaluate(storable) else {
            return Ok(());
        };
        fetch.response.status = http::StatusCode::NOT_MODIFIED;
        fetch.response.headers = news;
        if let Update::Store(new) = fetch.applied_to(&stored) {
            prop_assert_eq!(new.length(), stored.length());
            stored = new;
        }
        prop_assert!(stored.matches(&asked));
        let read = StoredResponse::from_bytes(&stored.to_bytes());
        prop_assert_eq!(format!("{read:?}"), format!("{:?}", Some(&stored)));
        let head = select_response(&stored, &fetch.request, at(now)).head(&stored, Some(stored.age(at(now))));
        prop_assert!(!head.headers().contains_key("set-cookie"));
        if let Reuse::Serve { .. } = reuse(&stored, &fields(""), at(now)) {
            prop_assert!(stored.ttl(at(now)) >= 0);
        }
    }

    #[test]
    fn the_parts_served_are_the_bytes_asked_for_each_once(
        spans in vec((0u64..60, 0u64..20), 1..8),
        length in 1u64..50,
    ) {
        let specs: Vec<_> = spans.iter().map(|(first, more)| format!("{first}-{}", first + more)).collect();
        let asked = RangeSpec::requested(&fields(&format!("range: bytes={}", specs.join(","))));
        let mut served: Vec<_> = range::satisfiable(&asked, length).into_iter().flatten().collect();
        served.sort_unstable();
        let is_wanted = |byte: &u64| spans.iter().any(|&(first, more)| (first..=first + more).contains(byte));
        prop_assert_eq!(served, (0..length).filter(is_wanted).collect::<Vec<_>>());
    }

    #[test]
    fn a_written_date_reads_back(since_epoch in 0u64..253_402_300_800) {
        let time = UNIX_EPOCH + seconds(since_epoch);
        prop_assert_eq!(date::parse(date::format(time).as_bytes(), at(0)), Some(time));
    }

    #[test]
    fn a_normalised_url_is_its_own_normal_form(
        url in r"https?://([aB1._-]{1,5}|\[[0:1f]{2,6}\])(:[0843]{0,3})?([/?][a/?.%:]{0,6})?",
    ) {
        if let Ok(target) = url.parse::<RequestUrl>() {
            prop_assert_eq!(format!("{}://{}{}", target.scheme(), target.authority(), target.path_and_query()), target.as_str());
            prop_assert_eq!(target.as_str().parse(), Ok(target));
        }
    }
}
