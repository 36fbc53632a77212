//! The few calls into Open MPI, which is loaded at run time. So one relay works with Open MPI 4 and
//! 5, and building it needs neither.
#![allow(unsafe_code)]

use std::ffi::{c_char, c_int, c_void};
use std::io;
use std::ptr::null_mut;

use libloading::os::unix::{Library, RTLD_GLOBAL, RTLD_NOW};

/// Its name in every release since 3.0.
const LIBRARY: &str = "libmpi.so.40";
const TAG: c_int = 0;

/// The address of one of the library's objects, such as a communicator or a data type.
type Handle = *mut c_void;
/// Room for an `MPI_Status`, which takes 24 bytes.
type Status = [u64; 4];
type Query = unsafe extern "C" fn(Handle, &mut c_int) -> c_int;
type Send = unsafe extern "C" fn(*const u8, c_int, Handle, c_int, c_int, Handle) -> c_int;
type Receive =
    unsafe extern "C" fn(*mut u8, c_int, Handle, c_int, c_int, Handle, &mut Status) -> c_int;

/// A call that fails ends the whole job, as is MPI's default, so none returns an error.
pub struct Mpi {
    init: unsafe extern "C" fn(*mut c_int, *mut *mut *mut c_char) -> c_int,
    finalize: unsafe extern "C" fn() -> c_int,
    rank: Query,
    size: Query,
    send: Send,
    receive: Receive,
    count: unsafe extern "C" fn(&Status, Handle, &mut c_int) -> c_int,
    world: Handle,
    byte: Handle,
    _library: Library,
}

/// `MPI_COMM_WORLD`, between the start of MPI and its end.
pub struct World {
    mpi: Mpi,
    pub rank: c_int,
    pub size: c_int,
}

impl Mpi {
    pub fn load() -> Result<Self, libloading::Error> {
        // SAFETY: the library's initialisers need nothing of us. Each type is that in Open MPI's
        // mpi.h, and the library stays loaded for as long as its symbols are kept.
        unsafe {
            // Its plug-ins need its symbols.
            let library = Library::open(Some(LIBRARY), RTLD_NOW | RTLD_GLOBAL)?;
            Ok(Self {
                init: *library.get(b"MPI_Init")?,
                finalize: *library.get(b"MPI_Finalize")?,
                rank: *library.get(b"MPI_Comm_rank")?,
                size: *library.get(b"MPI_Comm_size")?,
                send: *library.get(b"MPI_Send")?,
                receive: *library.get(b"MPI_Recv")?,
                count: *library.get(b"MPI_Get_count")?,
                world: *library.get(b"ompi_mpi_comm_world")?,
                byte: *library.get(b"ompi_mpi_byte")?,
                _library: library,
            })
        }
    }

    pub fn start(self) -> World {
        let (mut rank, mut size) = (0, 0);
        // SAFETY: MPI may be started with no arguments, and is started before it is asked.
        unsafe {
            (self.init)(null_mut(), null_mut());
            (self.rank)(self.world, &mut rank);
            (self.size)(self.world, &mut size);
        }
        World {
            mpi: self,
            rank,
            size,
        }
    }
}

impl World {
    pub fn send(&self, to: c_int, bytes: &[u8]) -> io::Result<()> {
        let (mpi, length) = (&self.mpi, length_of(bytes)?);
        // SAFETY: MPI has started, and reads `length` bytes.
        unsafe { (mpi.send)(bytes.as_ptr(), length, mpi.byte, to, TAG, mpi.world) };
        Ok(())
    }

    /// Returns the message, which must fit in `buffer`.
    pub fn receive<'a>(&self, from: c_int, buffer: &'a mut [u8]) -> io::Result<&'a [u8]> {
        let (mpi, room, start) = (&self.mpi, length_of(buffer)?, buffer.as_mut_ptr());
        let (mut status, mut length) = (Status::default(), 0);
        // SAFETY: MPI has started, and writes at most `room` bytes and one status.
        unsafe {
            (mpi.receive)(start, room, mpi.byte, from, TAG, mpi.world, &mut status);
            (mpi.count)(&status, mpi.byte, &mut length);
        }
        Ok(&buffer[..usize::try_from(length).map_err(io::Error::other)?])
    }

    /// Waits for the other ranks to finish too.
    pub fn finish(self) {
        // SAFETY: MPI has started, and is not used again.
        unsafe { (self.mpi.finalize)() };
        // Its threads and exit handlers may still need its code.
        std::mem::forget(self);
    }
}

fn length_of(bytes: &[u8]) -> io::Result<c_int> {
    bytes.len().try_into().map_err(io::Error::other)
}
