//! Aligned asynchronous O_DIRECT I/O on files and block devices, and a simulated device that loses power.
