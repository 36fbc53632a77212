//! When to take a checkpoint, and which to keep.
//!
//! Going back costs the real time that the run took from the checkpoint before. So they are taken by
//! real time, and thinned so that the gaps between them stay even. The rig sees none of this.

use std::time::{Duration, Instant};

use vtsim_plan::VirtualTime;
use vtsim_results::RunError;
use vtsim_undo::{Number, Rewind};

/// Names how much memory they may hold, and how much of `TMPDIR`.
const ROOM_VARIABLE: &str = "VTSIM_CHECKPOINTS_MIB";
const DEFAULT_ROOM_MIB: u64 = 512;
const MAX_KEPT: usize = 512;
const MIN_GAP: Duration = Duration::from_millis(100);
/// A gap is at least this many times as long as the last checkpoint took. The rig then spends
/// about twice that again on copying pages and filling its TLBs.
const GAP_PER_COST: u32 = 120;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Checkpoint {
    pub number: Number,
    /// No clock had gone further.
    pub time: VirtualTime,
    /// Whether it stays even when there is no room.
    pub is_pinned: bool,
    /// The real time that the rig takes to get there from time 0.
    worked: Duration,
}

pub struct Checkpoints {
    /// The earliest first.
    kept: Vec<Checkpoint>,
    next_number: Number,
    room_bytes: u64,
    worked: Duration,
    /// When the next is due, in work.
    due: Duration,
}

/// The rig and all that goes back with it.
pub trait Parts: Rewind<Error = RunError> {}

impl<T: Rewind<Error = RunError>> Parts for T {}

impl Checkpoints {
    pub fn new() -> Result<Self, RunError> {
        let room_mib = match std::env::var(ROOM_VARIABLE) {
            Err(_) => DEFAULT_ROOM_MIB,
            Ok(text) => text.parse().map_err(|_| {
                RunError::BadInput(format!("{ROOM_VARIABLE} is {text:?}, not a whole number"))
            })?,
        };
        Ok(Self::with_room(room_mib.saturating_mul(1 << 20)))
    }

    fn with_room(room_bytes: u64) -> Self {
        Self {
            kept: Vec::new(),
            next_number: 0,
            room_bytes,
            worked: Duration::ZERO,
            due: Duration::ZERO,
        }
    }

    pub fn kept(&self) -> &[Checkpoint] {
        &self.kept
    }

    /// Counts real time in which the rig has run.
    pub fn add_work(&mut self, work: Duration) {
        self.worked += work;
    }

    /// Takes one that stays. All before it must be such ones.
    pub fn pin(&mut self, parts: &mut impl Parts, time: VirtualTime) -> Result<(), RunError> {
        self.due = self.worked + MIN_GAP;
        self.take(parts, time, true)
    }

    /// Takes one if it is due, unless the clocks have stood since the last.
    pub fn tend(&mut self, parts: &mut impl Parts, time: VirtualTime) -> Result<(), RunError> {
        if self.worked < self.due || self.kept.last().is_some_and(|last| last.time >= time) {
            return Ok(());
        }
        let began = Instant::now();
        // The pinned ones alone may fill the room, and then another would not stay.
        if self.kept.iter().any(|it| !it.is_pinned) || self.has_room(parts) {
            self.take(parts, time, false)?;
            while let Some(place) = self.least_useful().filter(|_| !self.has_room(parts)) {
                self.forget(parts, place)?;
            }
        }
        self.due = self.worked + MIN_GAP.max(began.elapsed() * GAP_PER_COST);
        Ok(())
    }

    /// Goes back to the one in this place of [`Checkpoints::kept`], and drops the later ones.
    pub fn rewind(&mut self, parts: &mut impl Parts, place: usize) -> Result<Checkpoint, RunError> {
        let checkpoint = self.kept[place];
        self.kept.truncate(place + 1);
        self.due = checkpoint.worked + MIN_GAP;
        self.worked = checkpoint.worked;
        parts.rewind(checkpoint.number).map(|()| checkpoint)
    }

    pub fn forget(&mut self, parts: &mut impl Parts, place: usize) -> Result<(), RunError> {
        parts.forget(self.kept.remove(place).number)
    }

    /// Forgets all but the pinned ones, and takes no more. It is for when memory runs short.
    pub fn give_up_room(&mut self, parts: &mut impl Parts) -> Result<(), RunError> {
        self.room_bytes = 0;
        while let Some(place) = self.kept.iter().position(|it| !it.is_pinned) {
            self.forget(parts, place)?;
        }
        Ok(())
    }

    fn take(
        &mut self,
        parts: &mut impl Parts,
        time: VirtualTime,
        is_pinned: bool,
    ) -> Result<(), RunError> {
        let number = self.next_number;
        self.next_number += 1;
        self.kept.push(Checkpoint {
            number,
            time,
            is_pinned,
            worked: self.worked,
        });
        parts.checkpoint(number)
    }

    fn has_room(&self, parts: &impl Parts) -> bool {
        let held = parts.held();
        self.kept.len() <= MAX_KEPT && held.memory_bytes.max(held.file_bytes) < self.room_bytes
    }

    /// The one whose loss leaves the shortest gap. The newest goes last.
    fn least_useful(&self) -> Option<usize> {
        let gap_without = |&place: &usize| match self.kept.get(place + 1) {
            Some(next) => next.worked - self.kept[place - 1].worked,
            None => Duration::MAX,
        };
        let unpinned = (1..self.kept.len()).filter(|&place| !self.kept[place].is_pinned);
        unpinned.min_by_key(gap_without)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use vtsim_netmodel::draw_named;
    use vtsim_undo::Held;

    use super::*;

    /// Each of its checkpoints holds a byte of a file.
    #[derive(Default)]
    struct Numbers(BTreeSet<Number>);

    impl Rewind for Numbers {
        type Error = RunError;

        fn checkpoint(&mut self, number: Number) -> Result<(), RunError> {
            assert!(self.0.last() < Some(&number) && self.0.insert(number));
            Ok(())
        }

        fn rewind(&mut self, number: Number) -> Result<(), RunError> {
            assert!(self.0.contains(&number));
            self.0.retain(|&other| other <= number);
            Ok(())
        }

        fn forget(&mut self, number: Number) -> Result<(), RunError> {
            assert!(self.0.remove(&number));
            Ok(())
        }

        fn held(&self) -> Held {
            Held {
                memory_bytes: 0,
                file_bytes: self.0.len() as u64,
            }
        }
    }

    fn begin(room_bytes: u64) -> (Checkpoints, Numbers) {
        let (mut checkpoints, mut parts) = (Checkpoints::with_room(room_bytes), Numbers::default());
        checkpoints.pin(&mut parts, VirtualTime::ZERO).unwrap();
        (checkpoints, parts)
    }

    /// Hours, so that the time which the test itself takes sets no gap.
    fn work(checkpoints: &mut Checkpoints, parts: &mut Numbers, hours: u64) {
        checkpoints.add_work(Duration::from_secs(3600 * hours));
        let time = VirtualTime::from_nanos(checkpoints.worked.as_secs());
        checkpoints.tend(parts, time).unwrap();
    }

    #[test]
    fn thinning_keeps_the_bound_the_first_the_newest_and_even_gaps() {
        for (seed, room) in (0..).zip([9, 20, 50, 200, u64::MAX]) {
            let (mut checkpoints, mut parts) = begin(room);
            let most = usize::try_from(room - 1).unwrap().min(MAX_KEPT);
            for step in 0..3000 {
                let draw = draw_named(seed, &[&step.to_string()]);
                if step < 1000 && draw.is_multiple_of(200) {
                    let place = checkpoints.kept.len() / 2;
                    checkpoints.rewind(&mut parts, place).unwrap();
                }
                work(&mut checkpoints, &mut parts, 1 + draw % 3);
                let kept = checkpoints.kept();
                assert!(kept.iter().map(|it| &it.number).eq(&parts.0));
                assert!(kept.len() <= most && kept[0].number == 0);
                assert_eq!(kept[kept.len() - 1].worked, checkpoints.worked);
            }
            let gaps = checkpoints.kept.windows(2);
            let longest = gaps.map(|it| it[1].worked - it[0].worked).max().unwrap();
            assert_eq!(checkpoints.kept.len(), most);
            assert!(longest <= checkpoints.worked * 3 / most.try_into().unwrap());
        }
    }

    #[test]
    fn none_is_taken_while_the_clocks_stand_or_without_room() {
        let (mut checkpoints, mut parts) = begin(10);
        checkpoints.add_work(Duration::from_secs(9));
        checkpoints.tend(&mut parts, VirtualTime::ZERO).unwrap();
        assert_eq!(parts.0, [0].into());
        work(&mut checkpoints, &mut parts, 1);
        assert_eq!(parts.0, [0, 1].into());
        checkpoints.give_up_room(&mut parts).unwrap();
        work(&mut checkpoints, &mut parts, 1);
        assert_eq!((parts.0, checkpoints.next_number), ([0].into(), 2));
    }
}
