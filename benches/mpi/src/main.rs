//! The dissertation's constant network delay test. Rank 0 prints each round's order of arrival.

use mpi::traits::{Communicator, CommunicatorCollectives, Destination, Source};

const ROUNDS: u32 = 10;

fn main() {
    let universe = mpi::initialize().expect("MPI starts only once");
    let world = universe.world();
    let (rank, high) = (world.rank(), world.size() - 1);
    // The first round opens the connections, and does not count.
    for round in 0..=ROUNDS {
        world.barrier();
        if rank == high {
            // The ranks leave a barrier at different times.
            std::thread::sleep(std::time::Duration::from_millis(5));
            (1..high).for_each(|id| world.process_at_rank(id).send(&id));
        } else if rank > 0 {
            let (id, _) = world.process_at_rank(high).receive::<i32>();
            world.process_at_rank(0).send(&id);
        } else {
            let order: Vec<i32> = (1..high).map(|_| world.any_process().receive().0).collect();
            if round > 0 {
                order
                    .iter()
                    .for_each(|id| println!("{} {round} {id}", high + 1));
            }
        }
    }
}
