//! WF²Q-M done the way that Figs. 8 to 12 of its paper print it, in floating point, as a yardstick.
//!
//! Two repairs are needed for it to give the paper's order: Fig. 12 takes the least *finish* tag,
//! and `Time_Adjust` also covers a class that has just become saturated. Where the figures ask for
//! a least tag it scans, which is a small part of its time beside the sort.

use std::collections::VecDeque;

#[derive(Clone, Default)]
struct Session {
    weight: f64,
    cap: f64,
    /// Each packet's serial and size.
    queue: VecDeque<(usize, f64)>,
    /// Whether it has a backlog in the fluid system, which may still be serving a packet that has been sent.
    backlogged: bool,
    saturated: bool,
    /// `r · speedup`: the bytes that it is served in a unit of virtual time.
    service: f64,
    /// The tags of its head packet, or of its last one if none waits.
    start: f64,
    finish: f64,
}

pub struct Printed {
    capacity: f64,
    sessions: Vec<Session>,
    now: f64,
    virtual_time: f64,
    speedup: f64,
    by_index: Vec<(f64, usize)>,
}

impl Printed {
    /// Each class is a weight and a cap.
    pub fn new(capacity: f64, classes: impl Iterator<Item = (f64, f64)>) -> Self {
        let sessions = classes.map(|(weight, cap)| Session { weight, cap, ..Session::default() }).collect();
        Self { capacity, sessions, now: 0.0, virtual_time: 0.0, speedup: 1.0, by_index: Vec::new() }
    }

    /// Takes an arrival, as in the paper's Fig. 8.
    pub fn enqueue(&mut self, now: f64, class: usize, serial: usize, size: f64) {
        self.advance(now);
        self.sessions[class].queue.push_back((serial, size));
        if self.sessions[class].queue.len() > 1 {
            return;
        }
        if !self.sessions[class].backlogged {
            self.sessions[class].backlogged = true;
            self.backlog_change();
        }
        let session = &mut self.sessions[class];
        session.start = session.finish.max(self.virtual_time);
        session.finish = session.start + size / session.service;
    }

    /// Picks a packet, as in Fig. 12. Gives a packet's serial and size, or when to ask again.
    pub fn dequeue(&mut self, now: f64) -> Result<(usize, f64), f64> {
        self.advance(now);
        let started = self
            .sessions
            .iter_mut()
            .filter(|s| !s.queue.is_empty() && s.start <= self.virtual_time * (1.0 + 1e-12));
        if let Some(session) = started.min_by(|a, b| a.finish.total_cmp(&b.finish))
            && let Some(packet) = session.queue.pop_front()
        {
            if let Some(&(_, size)) = session.queue.front() {
                session.start = session.finish;
                session.finish += size / session.service;
            }
            return Ok(packet);
        }
        let starts =
            self.sessions.iter().filter(|session| !session.queue.is_empty()).map(|session| session.start);
        Err(self.now + (starts.fold(f64::INFINITY, f64::min) - self.virtual_time) * self.speedup)
    }

    /// Moves virtual time on by formula 9, with the backlog timers that go off on the way.
    fn advance(&mut self, now: f64) {
        loop {
            let target = self.virtual_time + (now - self.now) / self.speedup;
            let ending =
                self.sessions.iter_mut().filter(|s| s.backlogged && s.queue.is_empty() && s.finish <= target);
            let Some(session) = ending.min_by(|a, b| a.finish.total_cmp(&b.finish)) else {
                self.now = now;
                self.virtual_time = target;
                return;
            };
            session.backlogged = false;
            self.now += (session.finish - self.virtual_time).max(0.0) * self.speedup;
            self.virtual_time = self.virtual_time.max(session.finish);
            self.backlog_change();
        }
    }

    /// Finds the saturated classes and rewrites the tags after a change of backlog: Figs. 9, 11 and 10.
    fn backlog_change(&mut self) {
        let total: f64 =
            self.sessions.iter().filter(|session| session.backlogged).map(|session| session.weight).sum();
        let mut rest = self.capacity;
        let mut weight = total;
        self.by_index.clear();
        for (class, session) in self.sessions.iter_mut().enumerate().filter(|(_, session)| session.backlogged)
        {
            let plain = session.weight / total * self.capacity;
            session.saturated = plain > session.cap;
            if session.saturated {
                rest -= session.cap;
                weight -= session.weight;
            } else {
                self.by_index.push((session.weight / (session.cap - plain), class));
            }
        }
        self.by_index.sort_by(|a, b| b.0.total_cmp(&a.0));
        for &(_, class) in &self.by_index {
            let session = &mut self.sessions[class];
            if rest * session.weight / weight <= session.cap {
                break;
            }
            session.saturated = true;
            rest -= session.cap;
            weight -= session.weight;
        }
        self.speedup = if weight > 0.0 { self.capacity * weight / rest } else { total.max(1.0) };

        for session in self.sessions.iter_mut().filter(|session| session.backlogged) {
            let service =
                if session.saturated { session.cap * self.speedup } else { session.weight * self.capacity };
            if service != session.service {
                let stretch = std::mem::replace(&mut session.service, service) / service;
                for tag in [&mut session.start, &mut session.finish]
                    .into_iter()
                    .filter(|tag| **tag > self.virtual_time)
                {
                    *tag = self.virtual_time + (*tag - self.virtual_time) * stretch;
                }
            }
        }
    }
}
