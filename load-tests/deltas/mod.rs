//! Measures what deltas send across a link, what they cost in CPU and memory, and whether a long
//! link is kept full.

mod link;
mod packages;
mod pair;
mod work;

use farthing::cli::output::{Table, print, print_json};

use self::packages::{DISTANT, NEIGHBOURS, OTHER_NEIGHBOURS};
use self::pair::Transfer;
use crate::Options;

/// Counts the bytes that upgrades send between a child and its parent
#[derive(clap::Args)]
#[command(after_help = "Examples:
  cargo bench -- deltas
  cargo bench -- deltas --work long-link
  cargo bench -- deltas --work large-layer")]
pub struct DeltasArgs {
    /// What to measure. The packages are fetched with pip and npm, and the image is made by skopeo
    #[arg(long, value_delimiter = ',')]
    #[arg(
        default_value = "upgrades,other-upgrades,distant-upgrades,image,documents,random,long-link"
    )]
    work: Vec<DeltaWork>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum DeltaWork {
    /// Eight wheels and npm packages, each from the version before
    Upgrades,
    /// Four other packages, each from the version before
    OtherUpgrades,
    /// The eight packages, each from several versions before
    DistantUpgrades,
    /// An image with two of those wheels, pulled by tag after its previous tag
    Image,
    /// JSON indexes that have changed, beside `zstd --patch-from`
    Documents,
    /// Bytes that nothing can shrink
    Random,
    /// Random bytes at 100 Mbit/s and 600 ms round trip
    LongLink,
    /// A gzip file of 2 GiB, from its previous version. Needs 8 GB of memory and of disk
    LargeLayer,
}

impl DeltasArgs {
    pub async fn run(&self, options: &Options) -> anyhow::Result<()> {
        let (program, mut transfers) = (&options.farthing, Vec::new());
        for work in &self.work {
            transfers.extend(match work {
                DeltaWork::Upgrades => work::upgrades(program, NEIGHBOURS).await?,
                DeltaWork::OtherUpgrades => work::upgrades(program, OTHER_NEIGHBOURS).await?,
                DeltaWork::DistantUpgrades => work::upgrades(program, DISTANT).await?,
                DeltaWork::Image => vec![work::image(program).await?],
                DeltaWork::Documents => work::documents(program).await?,
                DeltaWork::Random => vec![work::random(program).await?],
                DeltaWork::LongLink => vec![work::long_link(program).await?],
                DeltaWork::LargeLayer => vec![work::large_layer(program).await?],
            });
        }
        match options.json {
            true => print_json(&transfers),
            false => print(table(&transfers)),
        }
    }
}

fn table(transfers: &[Transfer]) -> Table {
    let mut table = Table::new([
        "work",
        "bytes",
        "on the link",
        "share",
        "of zstd",
        "far CPU s",
        "near CPU s",
        "far MiB",
        "near MiB",
        "longest wait s",
        "Mbit/s",
    ]);
    for it in transfers {
        let over_zstd = it.zstd_bytes.map(|zstd| it.link_bytes as f64 / zstd as f64);
        let optional = |value: Option<f64>| value.map_or(String::new(), |it| format!("{it:.2}"));
        table.row([
            it.name.clone(),
            it.bytes.to_string(),
            it.link_bytes.to_string(),
            format!("{:.2}%", 100.0 * it.link_bytes as f64 / it.bytes as f64),
            optional(over_zstd),
            format!("{:.2}", it.far_cpu_seconds),
            format!("{:.2}", it.near_cpu_seconds),
            (it.far_peak_bytes >> 20).to_string(),
            (it.near_peak_bytes >> 20).to_string(),
            optional(it.longest_wait_seconds),
            optional(it.megabits_per_second),
        ]);
    }
    table
}
