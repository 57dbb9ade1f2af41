//! A store in memory that does what `exchange.lua` does, and a network that can fail.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::time::{Instant, sleep};

use crate::Error;
use crate::store::{Answer, Exchange, Other, ReplicaId, Store};

#[derive(Clone, Default)]
struct Member {
    sequence: u64,
    written_at: u64,
    has_left: bool,
    record: Vec<u8>,
}

#[derive(Clone, Default)]
pub struct Model {
    learning_until: Option<u64>,
    members: BTreeMap<ReplicaId, Member>,
}

impl Model {
    pub fn exchange(&mut self, now: u64, call: &Exchange) -> Answer {
        let lease = call.lease.as_millis() as u64;
        let last = self.members.get(&call.id).map_or(0, |member| member.sequence);
        if self.learning_until.is_none() || last < call.answered {
            self.learning_until = Some(now + lease);
            call.known.iter().for_each(|&id| _ = self.members.entry(id).or_default());
        }
        if call.sequence > last {
            let record = call.record.clone();
            self.members.insert(
                call.id,
                Member { sequence: call.sequence, written_at: now, has_left: record.is_empty(), record },
            );
        }

        let mut present: Vec<_> = self.members.iter_mut().filter(|(_, member)| !member.has_left).collect();
        present.sort_by_key(|(id, member)| (std::cmp::Reverse(member.written_at), id.to_string()));
        let mut forgotten = Vec::new();
        for (position, (&id, member)) in
            present.into_iter().enumerate().filter(|(_, (_, it))| now - it.written_at >= lease)
        {
            member.record.clear();
            forgotten.extend((position >= call.replicas).then_some(id));
        }
        self.members.retain(|id, _| !forgotten.contains(id));
        self.members.retain(|_, member| !member.has_left || now - member.written_at < 20 * lease);

        let others = self.members.iter().filter(|&(&id, member)| id != call.id && !member.has_left);
        let others = others.map(|(&id, member)| Other {
            id,
            written_at: member.written_at,
            record: member.record.clone(),
        });
        let answer = Answer { now, learning_until: self.learning_until.unwrap(), others: others.collect() };
        if self.members.values().all(|member| member.has_left) {
            *self = Self::default();
        }
        answer
    }
}

/// What happens to one replica's calls.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Link {
    /// Each way takes so long.
    Delay(Duration),
    Refused,
    LosesCalls,
    LosesAnswers,
}

pub const HEALTHY: Link = Link::Delay(Duration::from_millis(1));

#[derive(Clone)]
pub struct Server {
    pub model: Arc<Mutex<Model>>,
    began: Instant,
}

impl Server {
    pub fn new() -> Self {
        Self { model: Arc::default(), began: Instant::now() }
    }
}

pub struct Connection(pub Server, pub Arc<Mutex<Link>>);

impl Store for Connection {
    async fn exchange(&mut self, call: Exchange) -> Result<Answer, Error> {
        let link = *self.1.lock().unwrap();
        let delay = match link {
            Link::Delay(delay) => delay,
            Link::Refused => return Err(Error::Store("refused".into())),
            Link::LosesCalls => return std::future::pending().await,
            Link::LosesAnswers => Duration::ZERO,
        };
        // A call that is on its way arrives even if its caller gives up.
        let Server { model, began } = self.0.clone();
        let delivery = tokio::spawn(async move {
            sleep(delay).await;
            model.lock().unwrap().exchange(1_000_000 + began.elapsed().as_millis() as u64, &call)
        });
        if link == Link::LosesAnswers {
            return std::future::pending().await;
        }
        let answer = delivery.await.unwrap();
        sleep(delay).await;
        Ok(answer)
    }
}
