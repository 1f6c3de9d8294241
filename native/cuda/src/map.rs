//! Maps as commands. kernels/map.cuh is the other side.
//!
//! One kernel can run any map. A map that has run often gets a kernel of its own, which NVRTC
//! compiles from the same source with the map's codes as constants.

use ahash::AHashMap;
use roundel_engine::{Activation, Function, Map, Matrix, Precision, Result, Span, Term};

use crate::gpu::Kernel;
use crate::launch::{Argument, Grid, arguments, out};
use crate::queue::{Access, Mode, Work};
use crate::{Cuda, Shortcuts};

/// The work after which a map is worth a compilation, in elements. A run counts as at least the
/// second number, since a small one is mostly latency, which its own kernel also cuts.
const WORTH_A_KERNEL: usize = 1 << 26;
const LEAST_WORK: usize = 1 << 19;

/// The bytes of `map_elements`'s arguments before the terms, and of a term. Its copy in bfloat16
/// is its last field.
const HEAD_BYTES: usize = 32;
const TERM_BYTES: usize = 72;

const IS_STORED: u32 = 1 << 20;
const IS_NARROWED: u32 = 2 << 20;

/// All that a map's own kernel knows of it: the elements that a thread takes, then each term's code.
pub type Codes = Vec<u32>;

/// A term that a queued map writes: its place in the queue's arguments, and a spare access.
#[derive(Clone, Copy)]
pub struct Store {
    term: usize,
    access: usize,
}

/// The work that each map has done, and its own kernel once it has one.
#[derive(Default)]
pub struct Maps(AHashMap<Codes, (usize, Option<Kernel>)>);

fn numbered(f: Activation) -> (u32, f32) {
    match f {
        Activation::Relu => (0, 0.0),
        Activation::Gelu => (1, 0.0),
        Activation::Silu => (2, 0.0),
        Activation::Tanh => (3, 0.0),
        Activation::Sigmoid => (4, 0.0),
        Activation::LeakyRelu { slope } => (5, slope),
        Activation::Elu { alpha } => (6, alpha),
        Activation::Softplus => (7, 0.0),
        Activation::Exp => (8, 0.0),
        Activation::Expm1 => (9, 0.0),
        Activation::Log => (10, 0.0),
        Activation::Log1p => (11, 0.0),
        Activation::Sqrt => (12, 0.0),
        Activation::Square => (13, 0.0),
        Activation::Pow { exponent } => (14, exponent),
        Activation::Abs => (15, 0.0),
        Activation::Sin => (16, 0.0),
        Activation::Cos => (17, 0.0),
        Activation::Erf => (18, 0.0),
    }
}

/// A `Term` of a map of `rows`.
fn fields(term: Term, y: Option<Matrix>, rows: usize) -> [Argument; 8] {
    // The last three are what is read, its rows or the seed, and how often each row repeats.
    let (kind, (function, constant), [a, b], from, number, repeat) = match term {
        Term::Constant(value) => (0, (0, value), [0; 2], None, 0, 0),
        Term::Load { matrix: x, repeat } => {
            let row = match x.rows {
                1 => 1,
                own if own >= rows && repeat == 1 => 0,
                _ => 2,
            };
            (1 + u32::from(x.cols == 1), (row, 0.0), [0; 2], Some(x), x.rows as u64, repeat)
        }
        Term::Uniform { seed, keys, repeat } => (3, (0, 0.0), [0; 2], Some(keys), seed, repeat),
        Term::Call(f, operands) => {
            let (kind, function) = match f {
                Function::Copy => (4, (0, 0.0)),
                Function::Apply(f) => (5, numbered(f)),
                Function::Slope(f) => (6, numbered(f)),
                Function::Combine(f) => (7, (f as u32, 0.0)),
                Function::Index(size) => (8, (0, size as f32)),
            };
            (kind, function, operands.map(|operand| operand as u32), None, 0, 0)
        }
    };
    let code = kind | function << 5 | a << 10 | b << 15 | y.map_or(0, |_| IS_STORED);
    *arguments![code, constant, from, number, repeat, out(y), 0u64, 0u64]
}

/// Those of a map whose threads take `pack` elements.
pub fn codes(map: &Map, pack: u32) -> Codes {
    let code = |&(term, y): &(Term, _)| match fields(term, y, map.rows) {
        [Argument::Four(code), ..] => code,
        _ => unreachable!("a term starts with its code"),
    };
    [pack].into_iter().chain(map.terms.iter().map(code)).collect()
}

/// The source of a kernel for each map, and their names.
pub fn source(maps: &[Codes]) -> (String, Vec<String>) {
    let names = Vec::from_iter((0..maps.len()).map(|nth| format!("map_elements__{nth}")));
    let mut source = String::from("#include \"map.cuh\"\n");
    for (name, codes) in names.iter().zip(maps) {
        let codes: Vec<_> = codes.iter().map(u32::to_string).collect();
        source += &format!("MAP_KERNEL({name}, {})\n", codes.join(", "));
    }
    (source, names)
}

impl Cuda {
    pub(crate) fn queue_map(&mut self, map: &Map) {
        assert!(map.terms.len() <= Map::MAX_TERMS, "a map has too many terms");
        if map.rows * map.cols == 0 {
            return;
        }
        let has_packs = |x: Matrix| (x.span.start | x.stride | map.cols).is_multiple_of(4);
        let packs = map.terms.iter().all(|&(term, y)| match term {
            Term::Load { matrix, .. } if matrix.cols > 1 && !has_packs(matrix) => false,
            _ => y.is_none_or(has_packs),
        });
        let pack = if packs && map.cols.is_multiple_of(4) { 4usize } else { 1 };
        self.put(arguments![map.rows, map.cols, pack, map.terms.len()]);
        let narrows = self.precision == Precision::Bfloat16 && self.gpu.multiplies_bfloat16();
        let mut stores = Vec::new();
        for &(term, y) in &map.terms {
            if let Some(y) = y.filter(|y| narrows && y.stride == y.cols) {
                let (term, access) = (self.queue.arguments.len(), self.queue.accesses.len());
                stores.push((y, Store { term, access }));
                self.queue.accesses.push(Access::NONE);
            }
            self.put(&fields(term, y, map.rows));
        }
        self.launch("map_elements", Grid::each(map.rows * map.cols / pack), &[]);
        stores.into_iter().for_each(|(y, store)| self.offer_narrow(y, store));
    }

    /// Has a queued map write one of its results in bfloat16 too.
    pub(crate) fn narrow_store(&mut self, Store { term, access }: Store, y: Span, stride: usize) {
        self.queue.accesses[access] = self.access(y.matrix(1, y.len), Mode::Write);
        let to = [self.address(y), stride as u64];
        let term = &mut self.queue.arguments[term..term + TERM_BYTES];
        let code = bytemuck::pod_read_unaligned::<u32>(&term[..4]) | IS_NARROWED;
        term[..4].copy_from_slice(&code.to_ne_bytes());
        term[TERM_BYTES - size_of_val(&to)..].copy_from_slice(bytemuck::bytes_of(&to));
    }

    /// Gives the queue's maps their own kernels, where they have or have earned one.
    pub(crate) fn choose_map_kernels(&mut self) -> Result<()> {
        if self.shortcuts == Shortcuts::Never {
            return Ok(());
        }
        let (general, mut codes) = (self.gpu.kernel("map_elements"), Codes::new());
        let (mut lacking, mut is_due) = (Vec::new(), false);
        for command in &mut self.queue.commands {
            let Work::Kernel(kernel, _) = &mut command.work else { continue };
            if *kernel != general {
                continue;
            }
            let (head, terms) =
                self.queue.arguments[command.arguments.clone()].split_at(HEAD_BYTES);
            let [rows, cols, pack, _] = bytemuck::pod_read_unaligned::<[u64; 4]>(head);
            codes.clear();
            codes.push(pack as u32);
            let code = |term: &[u8]| bytemuck::pod_read_unaligned::<u32>(&term[..4]);
            codes.extend(terms.chunks(TERM_BYTES).map(code));
            if !self.maps.0.contains_key(&codes) {
                self.maps.0.insert(codes.clone(), (0, self.gpu.map_kernel(&codes)));
            }
            match self.maps.0.get_mut(&codes).expect("it was just put there") {
                (_, Some(own)) => {
                    *kernel = *own;
                    self.shortcut_use.generated += u64::from(*own != general);
                }
                (work, None) => {
                    *work += LEAST_WORK.max((rows * cols) as usize);
                    is_due |= *work >= WORTH_A_KERNEL || self.shortcuts == Shortcuts::AtOnce;
                    lacking.push(codes.clone());
                }
            }
        }
        if !is_due {
            return Ok(());
        }
        // All at once, so that a step's graph is captured again only once.
        self.await_idle_peers()?;
        // The general kernel still serves if NVRTC fails, or if the device is too full for a module.
        if let Err(error) = self.gpu.generate(&lacking) {
            self.shortcut_use.failure = Some(error.to_string());
        }
        for codes in lacking {
            let own = self.gpu.map_kernel(&codes).unwrap_or(general);
            self.maps.0.insert(codes, (0, Some(own)));
        }
        self.choose_map_kernels()
    }
}
