//! Axis-aligned boxes.

/// Points of lower dimension are padded with zeros.
pub(crate) type Point = [f64; 3];

#[inline(always)]
pub(super) fn dot(a: Point, b: Point) -> f64 {
    a[0] * b[0] + a[1] * b[1] + a[2] * b[2]
}

#[inline(always)]
pub(super) fn offset(from: Point, to: Point) -> Point {
    std::array::from_fn(|axis| to[axis] - from[axis])
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Bounds {
    pub low: Point,
    pub high: Point,
}

impl Bounds {
    pub const EMPTY: Self = Self { low: [f64::INFINITY; 3], high: [f64::NEG_INFINITY; 3] };

    #[inline(always)]
    pub fn at(point: Point) -> Self {
        Self { low: point, high: point }
    }

    #[inline(always)]
    pub fn union(mut self, other: Self) -> Self {
        // Comparisons, since `f64::min` pays for a care about NaN that is not needed.
        for axis in 0..3 {
            let (low, high) = (other.low[axis], other.high[axis]);
            self.low[axis] = if low < self.low[axis] { low } else { self.low[axis] };
            self.high[axis] = if high > self.high[axis] { high } else { self.high[axis] };
        }
        self
    }

    #[inline(always)]
    pub fn around(boxes: impl Iterator<Item = Self>) -> Self {
        boxes.fold(Self::EMPTY, Self::union)
    }

    #[inline(always)]
    pub fn centre(&self) -> Point {
        std::array::from_fn(|axis| 0.5 * self.low[axis] + 0.5 * self.high[axis])
    }

    #[inline(always)]
    pub fn side(&self, axis: usize) -> f64 {
        self.high[axis] - self.low[axis]
    }

    /// The first axis of the greatest length.
    #[inline(always)]
    pub fn longest_axis(&self) -> usize {
        let longer = |best, axis| if self.side(axis) > self.side(best) { axis } else { best };
        longer(longer(0, 1), 2)
    }

    pub fn diagonal(&self) -> f64 {
        (0..3).map(|axis| self.side(axis).powi(2)).sum::<f64>().sqrt()
    }
}
