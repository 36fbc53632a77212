//! Seeded properties of power cuts and of checkpoints.

use std::cell::RefCell;
use std::rc::Rc;

use super::*;

const BLOCKS: usize = 16;

/// A test keeps a clone, to see how long it grows.
#[derive(Clone, Default)]
struct Memory(Rc<RefCell<Vec<u8>>>);

impl Medium for Memory {
    fn read(&self, offset: u64, bytes: &mut [u8]) -> io::Result<()> {
        let start = usize::try_from(offset).unwrap();
        bytes.copy_from_slice(&self.0.borrow()[start..][..bytes.len()]);
        Ok(())
    }

    fn write(&mut self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let (start, mut all) = (usize::try_from(offset).unwrap(), self.0.borrow_mut());
        let length = all.len().max(start + bytes.len());
        all.resize(length, 0);
        all[start..][..bytes.len()].copy_from_slice(bytes);
        Ok(())
    }
}

/// Two disks from one blank, whose second block is not zeros.
fn two_disks(medium: Memory, on_crash: OnCrash, seed: u64) -> (Disks<Memory>, [DiskId; 2]) {
    let mut disks = Disks::new(medium);
    let blank = disks.add_blank();
    disks.write_blank(blank, 4096, &[0xb1; BLOCK]).unwrap();
    let ids = [seed, !seed].map(|seed| disks.add(blank, on_crash, seed));
    (disks, ids)
}

fn bytes_of(disks: &Disks<Memory>, id: DiskId) -> Vec<u8> {
    let mut bytes = vec![7; BLOCK * BLOCKS];
    disks.read(id, 0, &mut bytes).unwrap();
    bytes
}

/// Any run of sectors.
fn draw_write(random: &mut ChaCha8Rng, fill: u8) -> (usize, Vec<u8>) {
    let first = random.random_range(0..8 * BLOCKS);
    let sectors = random.random_range(1..=8 * BLOCKS - first);
    (512 * first, vec![fill; 512 * sectors])
}

/// Writes and flushes at random, and cuts the power. Returns the disk, and each state that it
/// has had since the last flush.
fn after_a_cut(on_crash: OnCrash, workload: u64, seed: u64) -> (Vec<u8>, Vec<Vec<u8>>) {
    let mut random = ChaCha8Rng::seed_from_u64(workload);
    let (mut disks, [id, other]) = two_disks(Memory::default(), on_crash, seed);
    let blank = bytes_of(&disks, id);
    let mut states = vec![blank.clone()];
    for fill in 1..=30 {
        if random.random_bool(0.1) {
            disks.flush(id);
            states.drain(..states.len() - 1);
        }
        let (offset, bytes) = draw_write(&mut random, fill * u8::from(fill % 7 > 0));
        disks.write(id, offset as u64, &bytes).unwrap();
        let mut state = states[states.len() - 1].clone();
        state[offset..][..bytes.len()].copy_from_slice(&bytes);
        assert!(bytes_of(&disks, id) == state);
        states.push(state);
    }
    disks.cut_power(id).unwrap();
    let left = bytes_of(&disks, id);
    disks.cut_power(id).unwrap();
    assert!(bytes_of(&disks, id) == left, "a second cut loses no more");
    assert!(bytes_of(&disks, other) == blank);
    (left, states)
}

#[test]
fn unflushed_writes_are_all_lost_or_all_kept() {
    for workload in 0..50 {
        let (left, states) = after_a_cut(OnCrash::Lose, workload, 1);
        assert!(Some(&left) == states.first());
        let (left, states) = after_a_cut(OnCrash::Keep, workload, 1);
        assert!(Some(&left) == states.last());
    }
}

#[test]
fn a_tear_follows_the_seed_and_never_goes_back_past_a_flush() {
    let (mut mixed, mut varied) = (0, 0);
    for workload in 0..100 {
        let (left, states) = after_a_cut(OnCrash::Tear, workload, workload);
        for (index, block) in left.chunks(BLOCK).enumerate() {
            let has_it = |state: &Vec<u8>| state[index * BLOCK..][..BLOCK] == *block;
            assert!(states.iter().any(has_it), "workload {workload}");
        }
        assert!(after_a_cut(OnCrash::Tear, workload, workload).0 == left);
        mixed += u32::from(!states.contains(&left));
        varied += u32::from(after_a_cut(OnCrash::Tear, workload, 1000).0 != left);
    }
    assert!(mixed > 30 && varied > 50, "{mixed} {varied}");
}

/// A write, a flush or a power cut, which follows from the `step`.
fn apply(disks: &mut Disks<Memory>, ids: [DiskId; 2], step: u64) {
    let mut random = ChaCha8Rng::seed_from_u64(step);
    let id = ids[random.random_range(0..2)];
    match random.random_range(0..8_u8) {
        0 => disks.flush(id),
        1 => disks.cut_power(id).unwrap(),
        kind => {
            let fill = random.random::<u8>() * u8::from(kind > 2);
            let (offset, bytes) = draw_write(&mut random, fill);
            disks.write(id, offset as u64, &bytes).unwrap();
        }
    }
}

#[test]
fn disks_that_went_back_are_like_ones_that_never_went_further() {
    for seed in 0..30 {
        let mut random = ChaCha8Rng::seed_from_u64(seed);
        let (mut disks, ids) = two_disks(Memory::default(), OnCrash::Tear, seed);
        // The steps that count, and for each checkpoint how many came before it.
        let (mut steps, mut kept) = (Vec::new(), Vec::new());
        for number in 0..150 {
            let any = random.random_range(0..kept.len().max(1));
            match (random.random_range(0..12), kept.get(any)) {
                (0 | 1, _) => {
                    disks.checkpoint(number);
                    kept.push((number, steps.len()));
                }
                (2, Some(&(number, count))) => {
                    disks.rewind(number);
                    steps.truncate(count);
                    kept.truncate(any + 1);
                }
                (3, Some(_)) => {
                    disks.forget(kept.remove(any).0);
                }
                _ => {
                    steps.push(random.random());
                    apply(&mut disks, ids, steps[steps.len() - 1]);
                }
            }
            if number % 10 == 9 {
                let (mut straight, _) = two_disks(Memory::default(), OnCrash::Tear, seed);
                (steps.iter()).for_each(|&step| apply(&mut straight, ids, step));
                for id in ids {
                    assert!(bytes_of(&disks, id) == bytes_of(&straight, id), "{seed}");
                    assert_eq!(disks.extents(id), straight.extents(id), "{seed}");
                }
            }
        }
        for (number, _) in kept {
            disks.forget(number);
        }
        assert_eq!(disks.held(), Held::default(), "{seed}");
    }
}

#[test]
fn a_checkpoint_holds_only_what_has_changed_and_its_room_is_used_again() {
    let medium = Memory::default();
    let (mut disks, [id, _]) = two_disks(medium.clone(), OnCrash::Keep, 0);
    disks.write(id, 0, &[1; BLOCKS * BLOCK]).unwrap();
    disks.checkpoint(0);
    for number in 1..1000 {
        disks.checkpoint(number);
        disks.write(id, 8192, &[2; BLOCK]).unwrap();
        assert_eq!(disks.held().file_bytes, 4096 * (2 - number % 2));
        match number % 2 {
            0 => disks.rewind(0),
            _ => disks.forget(number),
        }
    }
    assert_eq!(medium.0.borrow().len(), (1 + BLOCKS + 2) * BLOCK);
    assert_eq!(disks.extents(id), [(0, 4096 * 16)]);
}
