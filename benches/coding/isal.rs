//! Intel's ISA-L, loaded at run time so that the workspace builds without it.
#![allow(unsafe_code)]

use libloading::Library;
use std::ffi::c_int;

type InitTables = unsafe extern "C" fn(c_int, c_int, *const u8, *mut u8);
type EncodeData =
    unsafe extern "C" fn(c_int, c_int, c_int, *const u8, *const *const u8, *const *mut u8);

const TABLE_BYTES_PER_COEFFICIENT: usize = 32;

/// The two functions that multiply shards by a matrix.
pub struct Isal {
    init_tables: InitTables,
    encode_data: EncodeData,
    _keeps_them_mapped: Library,
}

impl Isal {
    pub fn load() -> Result<Self, libloading::Error> {
        // SAFETY: loading ISA-L has no side effects, and the types are those of `erasure_code.h`.
        unsafe {
            let library = Library::new("libisal.so.2")?;
            Ok(Self {
                init_tables: *library.get(b"ec_init_tables")?,
                encode_data: *library.get(b"ec_encode_data")?,
                _keeps_them_mapped: library,
            })
        }
    }

    /// A function that computes `outputs` from `inputs`, with one row of `matrix` for each output.
    /// The tables and pointer lists are made here, so that ISA-L is not timed for them.
    pub fn prepare<'a>(
        &'a self,
        matrix: &[u8],
        inputs: &'a [&[u8]],
        outputs: &'a mut [&mut [u8]],
    ) -> impl FnMut() + 'a {
        let len = inputs[0].len();
        assert_eq!(matrix.len(), inputs.len() * outputs.len());
        assert!(inputs.iter().all(|it| it.len() == len));
        assert!(outputs.iter().all(|it| it.len() == len));
        let [len, columns, rows] =
            [len, inputs.len(), outputs.len()].map(|n| c_int::try_from(n).expect("a small size"));
        let mut tables = vec![0; matrix.len() * TABLE_BYTES_PER_COEFFICIENT];
        // SAFETY: the matrix and the tables have the sizes that `columns` and `rows` call for.
        unsafe { (self.init_tables)(columns, rows, matrix.as_ptr(), tables.as_mut_ptr()) };
        let from: Vec<_> = inputs.iter().map(|it| it.as_ptr()).collect();
        let to: Vec<_> = outputs.iter_mut().map(|it| it.as_mut_ptr()).collect();
        // SAFETY: each shard is `len` bytes long and stays borrowed for as long as the closure lives.
        move || unsafe {
            (self.encode_data)(len, columns, rows, tables.as_ptr(), from.as_ptr(), to.as_ptr())
        }
    }
}
