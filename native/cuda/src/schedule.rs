//! Turns a queue into few launches, and finds which of them may run side by side.

use crate::launch::Tasks;
use crate::queue::{Access, Mode, Queue, Work};

/// One command, or several of one kernel that do not depend on each other.
#[derive(Debug, PartialEq)]
pub struct Launch {
    pub commands: Vec<usize>,
    /// The earlier launches that it waits for, without those that it waits for through another.
    pub after: Vec<usize>,
}

/// Keeps the queue's order, except that a kernel takes along its later commands that could run now.
pub fn schedule(queue: &Queue) -> Vec<Launch> {
    let count = queue.commands.len();
    let conflict = |a: usize, b: usize, commute: fn(Mode, Mode) -> bool| {
        let hinders = |x: &Access, y: &Access| !commute(x.mode, y.mode) && x.overlaps(y);
        queue.accesses_of(a).iter().any(|x| queue.accesses_of(b).iter().any(|y| hinders(x, y)))
    };
    let (mut is_taken, mut launches) = (vec![false; count], Vec::<Launch>::new());
    // For each launch, whether it follows each earlier one.
    let mut follows: Vec<Vec<bool>> = Vec::new();
    for first in 0..count {
        if is_taken[first] {
            continue;
        }
        let (mut commands, mut bytes) = (vec![first], queue.arguments_of(first).len());
        if let Work::Kernel(kernel, _) = queue.commands[first].work {
            for next in first + 1..count {
                let more = bytes + queue.arguments_of(next).len();
                let commute = |a, b| a == b && a != Mode::Write;
                if !is_taken[next]
                    && matches!(queue.commands[next].work, Work::Kernel(its, _) if its == kernel)
                    && Tasks::can_hold(commands.len() + 1, more)
                    && (first..next).all(|other| is_taken[other] || !conflict(other, next, commute))
                {
                    commands.push(next);
                    bytes = more;
                }
            }
        }
        commands.iter().for_each(|&command| is_taken[command] = true);

        let (mut after, mut own) = (Vec::new(), vec![false; launches.len()]);
        for (nth, earlier) in launches.iter().enumerate().rev() {
            let both_read = |a, b| a == Mode::Read && b == Mode::Read;
            let hinders = |&other: &usize| commands.iter().any(|&c| conflict(other, c, both_read));
            if !own[nth] && earlier.commands.iter().any(hinders) {
                after.push(nth);
                own[nth] = true;
                own.iter_mut().zip(&follows[nth]).for_each(|(own, &its)| *own |= its);
            }
        }
        follows.push(own);
        launches.push(Launch { commands, after });
    }
    launches
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::gpu::Kernel;
    use crate::launch::Grid;
    use crate::queue::Mode::{Flag, Read, Write};

    /// Each command is a kernel, and what it does with some numbered bytes.
    fn launches(commands: &[(usize, &[(u64, Mode)])]) -> Vec<(Vec<usize>, Vec<usize>)> {
        let mut queue = Queue::default();
        for &(kernel, accesses) in commands {
            let access =
                |&(start, mode)| Access { start, end: start + 1, width: 1, stride: 1, mode };
            queue.accesses.extend(accesses.iter().map(access));
            queue.push(Work::Kernel(Kernel(kernel), Grid(1, 1)));
        }
        schedule(&queue).into_iter().map(|launch| (launch.commands, launch.after)).collect()
    }

    #[test]
    fn independent_commands_of_a_kernel_share_a_launch() {
        let found = launches(&[
            (0, &[(1, Write), (9, Flag)]),
            (1, &[(1, Read), (3, Write)]),
            (0, &[(2, Write), (9, Flag)]),
            (1, &[(2, Read), (4, Write)]),
            (2, &[(1, Read), (9, Read)]),
            (0, &[(1, Write)]),
        ]);
        let expected = [(vec![0, 2], vec![]), (vec![1, 3], vec![0]), (vec![4], vec![0])];
        assert_eq!(found[..3], expected);
        assert_eq!(found[3..], [(vec![5], vec![2, 1])]);
    }

    #[test]
    fn a_full_launch_is_followed_by_another() {
        let found = launches(&[(0, &[(0, Flag)][..]); 64]);
        assert_eq!(found, [(Vec::from_iter(0..63), vec![]), (vec![63], vec![0])]);
    }
}
