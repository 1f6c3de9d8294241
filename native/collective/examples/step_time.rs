//! Times the collectives of one training step on loopback:
//! `cargo run --release -p roundel-collective --example step_time`.

use std::thread;
use std::time::{Duration, Instant};

use roundel_collective::{Abort, Coordinator, Gang, JoinOptions, Result, Secret};

const HOST: &str = "127.0.0.1";
const RANKS: usize = 2;
const WEIGHTS: usize = 2_750_000;
const ROUNDS: usize = 200;

fn main() -> Result<()> {
    let secret = Secret::from_bytes(&[0; 32])?;
    let coordinator = Coordinator::bind(HOST, RANKS, secret.clone())?;
    let options = |rank| JoinOptions {
        rank,
        size: RANKS,
        coordinator_host: HOST.into(),
        coordinator_port: coordinator.port(),
        bind_host: HOST.into(),
        advertised_host: HOST.into(),
        secret: secret.clone(),
        join_timeout: Duration::from_secs(10),
        peer_timeout: Duration::from_secs(10),
    };
    let ranks: Vec<_> = (0..RANKS).map(options).map(|o| thread::spawn(move || run(&o))).collect();
    ranks.into_iter().try_for_each(|rank| rank.join().expect("a rank panicked"))
}

fn run(options: &JoinOptions) -> Result<()> {
    let mut gang = Gang::join(options, Abort::default())?;
    let mut weights = vec![1.0; WEIGHTS];
    time(&mut gang, "reduce_scatter of 11 MB", |gang| gang.reduce_scatter(&mut weights))?;
    time(&mut gang, "all_gather of 11 MB", |gang| gang.all_gather(&mut weights))?;
    time(&mut gang, "all_reduce of 64 bytes", |gang| gang.all_reduce(&mut [0.0f64; 8]))
}

fn time(gang: &mut Gang, name: &str, mut call: impl FnMut(&mut Gang) -> Result<()>) -> Result<()> {
    let mut times = Vec::with_capacity(ROUNDS);
    for _ in 0..ROUNDS {
        let start = Instant::now();
        call(gang)?;
        times.push(start.elapsed());
    }
    times.sort();
    if gang.rank() == 0 {
        println!("{name}: median {:.1?}, best {:.1?}", times[ROUNDS / 2], times[0]);
    }
    Ok(())
}
