//! A bounded number of tasks at once.

use mendfs_base::boxed;
use tokio::task::JoinSet;

/// Bounds the tasks when each is small.
const MOST_TASKS: usize = 32;

/// Tasks under way, limited by their weight. Dropping this ends them.
pub struct BoundedTasks<T> {
    tasks: JoinSet<(u64, T)>,
    weight: u64,
    most_weight: u64,
    most_tasks: usize,
}

impl<T: Send + 'static> BoundedTasks<T> {
    pub fn new(most_weight: u64) -> Self {
        Self { tasks: JoinSet::new(), weight: 0, most_weight, most_tasks: MOST_TASKS }
    }

    pub fn widened(self, factor: usize) -> Self {
        Self { most_weight: self.most_weight * factor as u64, most_tasks: self.most_tasks * factor, ..self }
    }

    pub fn count(&self) -> usize {
        self.tasks.len()
    }

    pub fn start(&mut self, weight: u64, task: impl Future<Output = T> + Send + 'static) {
        self.weight += weight;
        self.tasks.spawn(async move { (weight, task.await) });
    }

    /// The weight and result of the next task to end; `None` if there is none.
    #[boxed]
    pub async fn next(&mut self) -> Option<(u64, T)> {
        let (weight, result) = mendfs_base::tasks::outcome(self.tasks.join_next().await?).await;
        self.weight -= weight;
        Some((weight, result))
    }

    /// As [`Self::next`], until there is room for a task of this weight.
    #[boxed]
    pub async fn make_room(&mut self, weight: u64) -> Option<(u64, T)> {
        if self.weight + weight > self.most_weight || self.tasks.len() >= self.most_tasks {
            self.next().await
        } else {
            None
        }
    }
}
