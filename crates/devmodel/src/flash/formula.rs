//! What theory says of greedy cleaning.

/// The write amplification of greedy cleaning under uniform random writes, with `spare` more physical
/// than logical space, for large blocks on a large device.
///
/// This is the expression of Xiang and Kurkoski, "An Improved Analytic Expression for Write
/// Amplification in NAND Flash" (arXiv 1110.4245). With `r` for `1 + spare`, and Lambert's `W`, it is
/// `r / (r + W(−r e^−r))`.
///
/// ```
/// assert!((bluestore_devmodel::greedy_amplification(0.3) - 2.36).abs() < 0.01);
/// ```
pub fn greedy_amplification(spare: f64) -> f64 {
    let r = 1.0 + spare;
    // `w e^w` rises from -1 to 0, which is where the solution other than `-r` lies.
    let (mut low, mut high) = (-1.0_f64, 0.0);
    for _ in 0..64 {
        let w = low.midpoint(high);
        *(if w * w.exp() < -r * (-r).exp() { &mut low } else { &mut high }) = w;
    }
    r / (r + low)
}
