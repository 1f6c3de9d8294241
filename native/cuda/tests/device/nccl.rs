//! Communicators of one rank, and of two, each a thread with a GPU of its own.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Barrier};
use std::time::{Duration, Instant};

use roundel_cuda::Collective::{AllGather, Broadcast, Reduce, ReduceScatter};
use roundel_cuda::{Cuda, devices, nccl_id};
use roundel_engine::{Backend, Error};

use crate::{get, open, put, time_limit};

fn on_two_ranks(body: impl Fn(Cuda, usize) + Sync) {
    if devices("").unwrap().len() < 2 {
        return eprintln!("Skipped: this needs two GPUs.");
    }
    let (id, body) = (nccl_id("").unwrap(), &body);
    std::thread::scope(|scope| {
        for (rank, mut cuda) in [open("0"), open("1")].into_iter().enumerate() {
            scope.spawn(move || {
                cuda.join_nccl(id, rank, 2).unwrap();
                body(cuda, rank);
            });
        }
    });
}

/// Interrupts the back end a little later.
pub fn interrupt_soon(cuda: &mut Cuda) {
    let flag = Arc::new(AtomicBool::new(false));
    let seen = flag.clone();
    cuda.set_interrupt(Box::new(move || seen.load(Ordering::Relaxed)));
    std::thread::spawn(move || {
        std::thread::sleep(Duration::from_millis(300));
        flag.store(true, Ordering::Relaxed);
    });
}

/// All of NCCL that a host with one GPU can run.
#[test]
#[ignore = "needs a GPU or the stand-in"]
fn one_rank_runs_every_collective_and_can_join_again() {
    let _limit = time_limit();
    for _ in 0..2 {
        let mut cuda = open("0");
        cuda.join_nccl(nccl_id("").unwrap(), 0, 1).unwrap();
        let (x, total) = (put(&mut cuda, &[1.0, 2.0, 3.0]), put(&mut cuda, &[0.0; 3]));
        // More collectives than the host may be ahead of the device.
        for _ in 0..10 {
            cuda.add_into(x, total);
            cuda.start_collectives(&[(ReduceScatter, total)]);
            cuda.start_collectives(&[(AllGather, total)]);
            cuda.start_collectives(&[(Reduce(0), total)]);
            cuda.start_collectives(&[(Broadcast(0), total)]);
            cuda.await_collectives();
        }
        assert_eq!(get(&mut cuda, total), [10.0, 20.0, 30.0]);

        let sum = put(&mut cuda, bytemuck::cast_slice(&[1.0 + 1e-12f64]));
        cuda.sum_f64(sum);
        assert_eq!(bytemuck::pod_collect_to_vec::<f32, f64>(&get(&mut cuda, sum)), [1.0 + 1e-12]);
    }
}

#[test]
#[ignore = "needs a GPU or the stand-in"]
fn collectives_run_in_order_with_kernels() {
    let _limit = time_limit();
    on_two_ranks(|mut cuda, rank| {
        let own = [1.0, 2.0, 3.0, 4.0].map(|x| x * [1.0, 10.0][rank]);
        let [x, scattered, reduced] = [own; 3].map(|values| put(&mut cuda, &values));
        cuda.add_into(x, scattered);
        cuda.start_collectives(&[(ReduceScatter, scattered), (Reduce(1), reduced)]);
        cuda.await_collectives();
        let chunk = 2 * rank..2 * rank + 2;
        cuda.add_into(x.slice(chunk.clone()), scattered.slice(chunk));
        cuda.start_collectives(&[(AllGather, scattered), (Broadcast(1), reduced)]);
        cuda.start_collectives(&[(ReduceScatter, x.slice(0..0))]);
        assert_eq!(get(&mut cuda, scattered), [23.0, 46.0, 96.0, 128.0]);
        assert_eq!(get(&mut cuda, reduced), [11.0, 22.0, 33.0, 44.0]);

        let sums = put(&mut cuda, bytemuck::cast_slice(&[[1.0, 1e-12][rank], 2f64]));
        cuda.sum_f64(sums);
        cuda.add_weighted(x.matrix(1, 1), None, 1.0, sums.slice(2..4));
        let sums: Vec<f64> = bytemuck::pod_collect_to_vec(&get(&mut cuda, sums));
        assert_eq!(sums, [1.0 + 1e-12, 4.0 + f64::from(own[0])]);
    });
}

#[test]
#[ignore = "needs a GPU or the stand-in"]
fn an_interrupt_ends_the_wait_for_a_frozen_rank() {
    let _limit = time_limit();
    let thaw = Barrier::new(2);
    on_two_ranks(|mut cuda, rank| {
        let x = put(&mut cuda, &[1.0; 4]);
        let mut waits = Vec::new();
        if rank == 0 {
            interrupt_soon(&mut cuda);
            cuda.sum_f64(x);
            waits.push(cuda.read(x, |_| ()));
            cuda.start_collectives(&[(Broadcast(0), x)]);
            waits.push(cuda.modify(x, |_| ()));
        }
        thaw.wait();
        for wait in waits {
            assert!(
                matches!(&wait, Err(Error::Peer(why)) if why.contains("interrupted")),
                "{wait:?}"
            );
        }
    });
}

#[test]
#[ignore = "needs a GPU or the stand-in"]
fn an_interrupt_ends_the_wait_for_a_rank_that_never_joins() {
    let _limit = time_limit();
    let mut cuda = open("0");
    interrupt_soon(&mut cuda);
    assert!(matches!(cuda.join_nccl(nccl_id("").unwrap(), 0, 2), Err(Error::Peer(_))));
}

#[test]
#[ignore = "needs a GPU or the stand-in"]
fn the_time_limit_is_for_waiting_and_not_for_idling() {
    let _limit = time_limit();
    const TIMEOUT: Duration = Duration::from_millis(400);
    let assert_late = |result| {
        let Err(Error::Peer(why)) = result else { panic!("{result:?}") };
        assert!(why.contains("400ms") && why.contains("spark.roundel.gang.peerTimeout"), "{why}");
    };
    let mut alone = open("0");
    alone.set_peer_timeout(TIMEOUT);
    assert_late(alone.join_nccl(nccl_id("").unwrap(), 0, 2));

    let thaw = Barrier::new(2);
    on_two_ranks(|mut cuda, rank| {
        let x = put(&mut cuda, &[1.0]);
        cuda.start_collectives(&[(Broadcast(0), x)]);
        get(&mut cuda, x);
        cuda.set_peer_timeout(TIMEOUT);
        std::thread::sleep(2 * TIMEOUT);
        let after_idling = cuda.read(x, |_| ());
        let after_waiting = (rank == 0).then(|| {
            cuda.start_collectives(&[(Broadcast(1), x)]);
            cuda.read(x, |_| ())
        });
        thaw.wait();
        after_idling.unwrap();
        after_waiting.into_iter().for_each(assert_late);
    });
}

#[test]
#[ignore = "needs a GPU or the stand-in"]
fn the_host_stays_within_32_groups_of_the_device() {
    const TIMEOUT: Duration = Duration::from_secs(2);
    let _limit = time_limit();
    let thaw = Barrier::new(2);
    on_two_ranks(|mut cuda, rank| {
        let x = put(&mut cuda, &[1.0]);
        (0..48).for_each(|_| cuda.start_collectives(&[(Broadcast(0), x)]));
        get(&mut cuda, x);
        let mut ends = Vec::new();
        if rank == 0 {
            let start = Instant::now();
            cuda.set_peer_timeout(TIMEOUT);
            for _ in 0..33 {
                cuda.start_collectives(&[(Broadcast(1), x)]);
                ends.push(start.elapsed());
            }
        }
        thaw.wait();
        // Only the time limit can end the wait of the last.
        assert!(rank == 1 || ends.iter().position(|&end| end > TIMEOUT) == Some(32), "{ends:?}");
    });
}

#[test]
#[ignore = "needs a GPU or the stand-in"]
fn an_allocation_behind_a_stuck_collective_can_be_interrupted() {
    let _limit = time_limit();
    let thaw = Barrier::new(2);
    on_two_ranks(|mut cuda, rank| {
        let x = put(&mut cuda, &[1.0; 2]);
        let allocated = (rank == 0).then(|| {
            cuda.sum_f64(x);
            interrupt_soon(&mut cuda);
            cuda.allocate(1)
        });
        thaw.wait();
        assert!(matches!(allocated, None | Some(Err(Error::Peer(_)))), "{allocated:?}");
    });
}
