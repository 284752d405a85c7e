//! Uses every public item of the first release, with its signature, so that a rename or a changed
//! type fails to compile. Add to this file when the library grows, and never change what is here.

use std::error::Error;
use std::fmt::{Debug, Display};
use std::hash::Hash;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use farthing::cli::output::{self, Table};
use farthing::policy::{
    self, Admission, Item, ItemId, Kind, MissPrice, Policy, Refusal, RouteId, Settings, UnknownKind,
};
use farthing::{Config, ConfigError, Node, NodeError, demo, signing};
use http::{Response, Uri};

#[tokio::test]
async fn a_node_runs_inside_a_program() -> Result<(), Box<dyn Error>> {
    let origins = demo::Origins::start(&demo::PRICES).await?;
    let folder = tempfile::tempdir()?;
    let toml = "listen = { proxy = '127.0.0.1:0', admin = '127.0.0.1:0' }\n".to_owned();
    std::fs::write(
        folder.path().join("f.toml"),
        toml.clone() + &origins.routes(),
    )?;
    let config: Config = Config::load(folder.path().join("f.toml"))?;
    let _: Vec<String> = config.warnings();
    let started: Result<Node, NodeError> = Node::start(config.clone()).await;
    let node = started?;

    let (proxy, admin): (SocketAddr, SocketAddr) = (node.proxy_address(), node.admin_address());
    assert!(proxy != admin && node.tls_address().is_none());
    let client = demo::Client::new(proxy);
    let object = demo::Object {
        origin: 2,
        ..demo::zipf(10, 1000).next().unwrap()
    };
    client.fetch(&object).await?;
    let _: hyper::body::Incoming = client.get(&object.host(), &object.path()).await?;
    let origin = origins.iter().last().unwrap();
    assert_eq!((origins.requests(), origin.requests()), (1, 1));
    assert!(origin.bytes() >= object.size && origin.address.ip().is_loopback());
    assert_eq!((&origin.host, origin.per_gb), (&object.host(), 0.1));
    assert!(origins.bill() >= origins.cost_of([&object]) && object.name != demo::NO_STORE);

    node.reload(Config::parse(&toml, folder.path())?)?;
    node.shutdown().await?;
    Ok(())
}

#[test]
fn a_config_error_has_its_place() {
    let error: ConfigError = Config::parse("\nmemory = 1", ".").unwrap_err();
    let place: (&Option<PathBuf>, Option<usize>) = (&error.file, error.line);
    let (key, problem): (&String, &String) = (&error.key, &error.problem);
    assert_eq!((place, key.as_str()), ((&None, Some(2)), "memory"));
    assert!(error.to_string().contains(problem));
}

#[test]
fn every_policy_runs_a_cache_of_its_own() {
    let kinds = [
        Kind::CoaLearned,
        Kind::Coa,
        Kind::Lru,
        Kind::Uniform,
        Kind::TwoHit,
    ];
    let names: [&'static str; 5] = kinds.map(Kind::name);
    assert_eq!(names, ["coa-learned", "coa", "lru", "uniform", "two-hit"]);
    let unknown: Result<Kind, UnknownKind> = "fifo".parse();
    assert!(unknown.is_err());

    for kind in kinds {
        let mut settings = Settings::default();
        (settings.kind, settings.admit_rate, settings.kappa) =
            (kind.to_string().parse().unwrap(), 1.0, 1.0);
        let mut cache: Box<dyn Policy> = policy::new(settings, 100, 1);
        let mut price = MissPrice::per_gb(1e9);
        price.per_request = price.per_byte;
        cache.set_price(RouteId(0), price);

        let (item, mut evicted) = (Item::new(ItemId(1), 10, RouteId(0)), Vec::<ItemId>::new());
        assert_eq!(
            (item.id.0, item.size, item.transfer, item.route.0),
            (1_u64, 10_u64, 10_u64, 0_u32)
        );
        let admitted = match cache.miss(Item::new(ItemId(2), 1000, item.route), &mut evicted) {
            Admission::Admitted => true,
            Admission::Refused(Refusal::TooLarge | Refusal::Free | Refusal::NotWorthIt) => false,
            Admission::Refused(other) => panic!("{other:?}"),
        };
        cache.restore(item, 3_u32, &mut evicted);
        cache.resize(item.id, 20, &mut evicted);
        assert!(!admitted && cache.hit(item.id) && cache.holds(item.id) && cache.used() == 20);
        assert_eq!(cache.evict_one(), Some(item.id));
        cache.remove(item.id);
        assert!(evicted.is_empty() && cache.used() == 0);
        cache.restore(item, 1, &mut evicted);
        cache.set_capacity(5_u64, &mut evicted);
        assert_eq!(evicted, [item.id]);
    }
}

#[test]
fn a_signed_response_verifies() -> Result<(), signing::Error> {
    let (key, pem): (signing::Key, String) = signing::Key::generate();
    let principal: String = signing::Key::from_pem(pem)?.principal();
    let url: Uri = format!("http://a.{principal}.idicn.org/").parse().unwrap();
    let signed = key.sign(&url, Response::new("body"), Duration::from_secs(60))?;
    assert_eq!(signing::verify(&url, signed)?.into_body(), "body");
    assert!(signing::verify(&url, Response::new("body")).is_err());
    Ok(())
}

#[test]
fn the_items_for_the_binary_and_the_load_tests_are_there() {
    let _: fn() -> ExitCode = farthing::cli::run;
    let _: fn(String) -> anyhow::Result<()> = output::print;
    let _: fn(&u8) -> anyhow::Result<()> = output::print_json;
    let _: fn(String) = output::note;
    let mut table = Table::new(["size"]);
    table.row([farthing::parse_size("2KiB").unwrap()]);
    assert!(table.to_string().contains("2048"));
}

/// Compiles only while the types keep their traits.
const _: fn() = || {
    fn error<T: Error + Send + Sync + 'static>() {}
    fn shared<T: Send + Sync>() {}
    fn value<T: Clone + Debug + Default>() {}
    fn plain<T: Copy + Debug + PartialEq>() {}
    fn id<T: Copy + Debug + Default + Hash + Ord>() {}
    fn word<T: Copy + Default + Display + Eq>() {}
    error::<ConfigError>();
    error::<NodeError>();
    error::<UnknownKind>();
    error::<signing::Error>();
    shared::<Config>();
    shared::<Node>();
    shared::<signing::Key>();
    value::<Config>();
    value::<Item>();
    value::<MissPrice>();
    value::<Settings>();
    plain::<Admission>();
    plain::<Refusal>();
    plain::<MissPrice>();
    plain::<Settings>();
    id::<ItemId>();
    id::<RouteId>();
    word::<Kind>();
};
