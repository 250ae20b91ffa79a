//! The store's calls can wait for the disk, so async code runs them on tokio's pool.

use std::panic::resume_unwind;

pub(crate) async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    match tokio::task::spawn_blocking(work).await {
        Ok(result) => result,
        Err(error) if error.is_panic() => resume_unwind(error.into_panic()),
        // The runtime is ending, and will drop this task.
        Err(_) => std::future::pending().await,
    }
}
