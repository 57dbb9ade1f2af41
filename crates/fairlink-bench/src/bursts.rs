//! The [load](crate::load), with a call for each burst.

use std::num::NonZeroUsize;

use anyhow::{Context, Result, ensure};
use fairlink::{Offer, Sent, Time};

use crate::load::{BURST, Ours, PACKETS_PER_PASS, Packet};

/// One pass.
pub fn in_bursts(Ours { scheduler, arrivals, now }: &mut Ours) -> Result<()> {
    let mut burst = arrivals.burst();
    let mut lost = 0;
    for _ in 0..PACKETS_PER_PASS / BURST {
        let mut taken = 0;
        let take = |sent: Sent<_>| {
            burst[taken % BURST] = Packet { class: sent.class, size: sent.size };
            taken += 1;
        };
        let next = scheduler.dequeue_burst(*now, Time::MAX, BURST, take, |_| lost += 1);
        *now = next.context("the scheduler ran empty")?;
        ensure!(taken == BURST, "a burst had {taken} packets");

        arrivals.replace(&mut burst);
        scheduler.prefetch(burst.iter().map(|packet| packet.class));
        let offer =
            |packet: &Packet| Offer::new(packet.class, packet.size, NonZeroUsize::MIN).flow(packet.flow());
        scheduler.enqueue_burst(*now, burst.iter().map(offer), |_| lost += 1);
    }
    ensure!(lost == 0, "the scheduler dropped {lost} packets");
    Ok(())
}
