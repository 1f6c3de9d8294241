//! The entry points of a fit: checks, profiles, the plan, the coordinator and the ranks.

use std::time::Duration;

use jni::objects::{JBooleanArray, JByteArray, JString};
use jni::sys::{jboolean, jint, jlong};
use roundel_collective::{Abort, Coordinator, Event, Gang, JoinOptions, Secret};
use roundel_data::{Merger, Profiler};
use roundel_engine::Network;
use roundel_train::{Error, Plan, Rank, Resources, Spec};
use serde::Deserialize;
use serde_json::json;

use crate::convert::{self, seal, unseal};
use crate::guard::entry_points;
use crate::handle;

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct RankOptions {
    rank: usize,
    workers: usize,
    coordinator_host: String,
    coordinator_port: u16,
    bind_host: String,
    advertised_host: String,
    join_timeout_millis: u64,
    peer_timeout_millis: u64,
    #[serde(flatten)]
    resources: Resources,
}

entry_points! {
    fn check_network(env, network: JString<'local>) -> () {
        let json = serde_json::from_str(&network.try_to_string(env)?)
            .map_err(|e| Error::Invalid(format!("The network is not JSON: {e}.")))?;
        Network::from_json(&json)?;
        Ok(())
    }

    fn check_spec(env, spec: JString<'local>) -> JBooleanArray<'local> {
        let scalar = Spec::from_json(&spec.try_to_string(env)?)?.scalar_outputs();
        let array = JBooleanArray::new(env, scalar.len())?;
        array.set_region(env, 0, &scalar)?;
        Ok(array)
    }

    fn profiler_new(env, spec: JString<'local>, shards: jint) -> jlong {
        Ok(handle::new(Spec::from_json(&spec.try_to_string(env)?)?.profiler(shards as usize)?))
    }

    fn profiler_observe(env, profiler: jlong, block: JByteArray<'local>) -> jboolean {
        // SAFETY: Java's owner keeps the handle alive and to one thread.
        let profiler: &mut Profiler = unsafe { handle::borrow_mut(profiler) };
        Ok(profiler.observe(&convert::block(env, &block)?)?)
    }

    fn profiler_finish(env, profiler: jlong) -> JByteArray<'local> {
        // SAFETY: Java's owner keeps the handle alive and to one thread.
        let profiler: &mut Profiler = unsafe { handle::borrow_mut(profiler) };
        seal(env, &profiler.finish())
    }

    fn merger_new(_env) -> jlong {
        Ok(handle::new(Merger::default()))
    }

    fn merger_add(env, merger: jlong, partition: jint, profile: JByteArray<'local>) -> () {
        // SAFETY: Java's owner keeps the handle alive and to one thread.
        let merger: &mut Merger = unsafe { handle::borrow_mut(merger) };
        merger.add(partition as u32, unseal(env, &profile)?);
        Ok(())
    }

    fn merger_finish(env, merger: jlong) -> JByteArray<'local> {
        // SAFETY: Java's owner keeps the handle alive and to one thread.
        let merger: &mut Merger = unsafe { handle::borrow_mut(merger) };
        seal(env, &merger.finish())
    }

    fn plan(env, spec: JString<'local>, profile: JByteArray<'local>) -> JByteArray<'local> {
        let plan = Plan::new(Spec::from_json(&spec.try_to_string(env)?)?, unseal(env, &profile)?)?;
        seal(env, &plan)
    }

    fn plan_summary(env, plan: JByteArray<'local>) -> JString<'local> {
        let plan: Plan = unseal(env, &plan)?;
        convert::json(env, plan.summary())
    }

    fn coordinator_new(env, host: JString<'local>, workers: jint, secret: JByteArray<'local>) -> jlong {
        let secret = Secret::from_bytes(&env.convert_byte_array(secret)?)?;
        Ok(handle::new(Coordinator::bind(&host.try_to_string(env)?, workers as usize, secret)?))
    }

    fn coordinator_port(_env, coordinator: jlong) -> jint {
        // SAFETY: Java's owner keeps the handle alive.
        let coordinator: &Coordinator = unsafe { handle::borrow(coordinator) };
        Ok(coordinator.port().into())
    }

    fn coordinator_poll(env, coordinator: jlong, millis: jint) -> JString<'local> {
        // SAFETY: Java's owner keeps the handle alive.
        let coordinator: &Coordinator = unsafe { handle::borrow(coordinator) };
        let event = match coordinator.next_event(Duration::from_millis(millis.max(0) as u64)) {
            None => return Ok(JString::default()),
            Some(Event::Joined { rank }) => json!({"event": "joined", "rank": rank}),
            Some(Event::Started) => json!({"event": "started"}),
            Some(Event::Left { rank }) => json!({"event": "left", "rank": rank}),
            Some(Event::Refused { reason }) => json!({"event": "refused", "reason": reason}),
            Some(Event::Report { payload, .. }) => serde_json::from_slice(&payload)?,
        };
        convert::json(env, &event)
    }

    fn abort_new(_env) -> jlong {
        Ok(handle::new(Abort::default()))
    }

    fn abort_trigger(_env, abort: jlong) -> () {
        // SAFETY: Java's owner keeps the handle alive.
        unsafe { handle::borrow::<Abort>(abort) }.trigger();
        Ok(())
    }

    fn rank_join(
        env,
        plan: JByteArray<'local>,
        options: JString<'local>,
        secret: JByteArray<'local>,
        abort: jlong,
    ) -> jlong {
        // SAFETY: Java's owner keeps the handle alive.
        let abort = unsafe { handle::borrow::<Abort>(abort) }.clone();
        let options: RankOptions = serde_json::from_str(&options.try_to_string(env)?)?;
        let join = JoinOptions {
            rank: options.rank,
            size: options.workers,
            coordinator_host: options.coordinator_host,
            coordinator_port: options.coordinator_port,
            bind_host: options.bind_host,
            advertised_host: options.advertised_host,
            secret: Secret::from_bytes(&env.convert_byte_array(secret)?)?,
            join_timeout: Duration::from_millis(options.join_timeout_millis),
            peer_timeout: Duration::from_millis(options.peer_timeout_millis),
        };
        let plan = unseal(env, &plan)?;
        Ok(handle::new(Rank::new(plan, Gang::join(&join, abort)?, options.resources)?))
    }

    fn rank_add(env, rank: jlong, block: JByteArray<'local>) -> () {
        // SAFETY: Java's owner keeps the handle alive and to one thread.
        let rank: &mut Rank = unsafe { handle::borrow_mut(rank) };
        Ok(rank.add(&convert::block(env, &block)?)?)
    }

    fn rank_train(env, rank: jlong) -> JByteArray<'local> {
        // SAFETY: Java's owner keeps the handle alive and to one thread.
        let rank: &mut Rank = unsafe { handle::borrow_mut(rank) };
        match rank.train()? {
            Some(model) => Ok(env.byte_array_from_slice(&model.to_bytes())?),
            None => Ok(JByteArray::default()),
        }
    }
}
