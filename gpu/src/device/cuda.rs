//! The only calls to CUDA's driver and to NVRTC.
//!
//! It works in each GPU's primary context, which PETSc, CuPy, PyTorch and JAX use too.

use super::program::{cached, unwritable};
use super::{Address, BLOCK, Backend, Stream};
use crate::error::{Error, Result};
use cudarc::driver::sys::{self, CUdevice_attribute, CUpointer_attribute, CUresult};
use cudarc::nvrtc;
use std::ffi::{CStr, CString, c_void};
use std::ptr::null_mut;
use std::sync::OnceLock;

/// Calls the driver. The caller passes live handles, and pointers that suit the function as documented.
macro_rules! call {
    ($function:ident($($argument:expr),* $(,)?)) => {{
        // SAFETY: as above. `start` has found the library.
        #[allow(clippy::macro_metavars_in_unsafe)]
        let code = unsafe { sys::$function($($argument),*) };
        match code {
            CUresult::CUDA_SUCCESS => Ok(()),
            code => Err(Error::Driver { call: stringify!($function), code: format!("{code:?}") }),
        }
    }};
}

/// Likewise for a function whose first argument receives a result.
macro_rules! get {
    ($function:ident($($argument:expr),* $(,)?)) => {{
        let mut result = Default::default();
        call!($function(&mut result, $($argument),*)).map(|()| result)
    }};
}

pub(super) struct Cuda {
    name: String,
    ordinal: usize,
    /// Its compute capability, such as 90.
    architecture: i32,
    context: sys::CUcontext,
    stream: sys::CUstream,
    /// Freed memory stays here until it is trimmed, since mapping it again is slow.
    pool: sys::CUmemoryPool,
}

// SAFETY: the driver's handles may be used from any thread.
unsafe impl Send for Cuda {}
// SAFETY: and from several at once.
unsafe impl Sync for Cuda {}

/// Makes a context current, and gives the thread its own back afterwards.
struct Entered;

impl Entered {
    fn new(context: sys::CUcontext) -> Result<Self> {
        call!(cuCtxPushCurrent_v2(context)).map(|()| Self)
    }
}

impl Drop for Entered {
    fn drop(&mut self) {
        let _: Result<sys::CUcontext> = get!(cuCtxPopCurrent_v2());
    }
}

fn start() -> Result<()> {
    static IS_PRESENT: OnceLock<bool> = OnceLock::new();
    // SAFETY: loading the driver's library has no preconditions.
    match IS_PRESENT.get_or_init(|| unsafe { sys::is_culib_present() }) {
        true => call!(cuInit(0)),
        false => Err(Error::NoDriver),
    }
}

/// The GPU that is current on this thread, or else the first.
pub(super) fn current() -> Result<usize> {
    start().map(|()| get!(cuCtxGetDevice()).unwrap_or(0) as usize)
}

/// The GPU that has the memory at this `address`, if one has.
pub(super) fn ordinal_of(address: Address) -> Result<Option<usize>> {
    start()?;
    let attribute = |name: CUpointer_attribute| {
        let mut value = 0_i32;
        call!(cuPointerGetAttribute((&raw mut value).cast(), name, address as u64)).map(|()| value)
    };
    let is_on_device = attribute(CUpointer_attribute::CU_POINTER_ATTRIBUTE_MEMORY_TYPE)
        == Ok(sys::CUmemorytype::CU_MEMORYTYPE_DEVICE as i32);
    let ordinal = attribute(CUpointer_attribute::CU_POINTER_ATTRIBUTE_DEVICE_ORDINAL);
    Ok(ordinal.ok().filter(|_| is_on_device).map(|ordinal| ordinal as usize))
}

/// Machine code for a GPU of this `architecture`. It needs no GPU and no driver.
pub(crate) fn compile(source: &str, architecture: i32) -> Result<Vec<u8>> {
    // SAFETY: loading NVRTC's library has no preconditions.
    if !unsafe { nvrtc::sys::is_culib_present() } {
        return Err(Error::NoCompiler);
    }
    let failure =
        |log: String| Error::Compiler { log, cure: "install an NVRTC that knows this GPU" };
    let text = CString::new(source).expect("the source has no null byte");
    let program = nvrtc::result::create_program(&text, None).map_err(|e| failure(e.to_string()))?;
    let options = [format!("--gpu-architecture=sm_{architecture}"), "--std=c++17".into()];
    // SAFETY: the program lives until it is destroyed here, and the image has the size that NVRTC gave.
    unsafe {
        let image = nvrtc::result::compile_program(program, &options).and_then(|()| {
            let mut size = 0;
            nvrtc::sys::nvrtcGetCUBINSize(program, &mut size).result()?;
            let mut image = vec![0_u8; size];
            nvrtc::sys::nvrtcGetCUBIN(program, image.as_mut_ptr().cast()).result().map(|()| image)
        });
        let log = nvrtc::result::get_program_log(program).unwrap_or(vec![0]);
        let _ = nvrtc::result::destroy_program(program);
        let log = CStr::from_ptr(log.as_ptr()).to_string_lossy();
        image.map_err(|error| failure(format!("{error} {log}")))
    }
}

impl Cuda {
    pub fn new(ordinal: usize) -> Result<Self> {
        start()?;
        let device = get!(cuDeviceGet(ordinal as i32))?;
        let attribute = |name| get!(cuDeviceGetAttribute(name, device));
        let architecture = 10
            * attribute(CUdevice_attribute::CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MAJOR)?
            + attribute(CUdevice_attribute::CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MINOR)?;
        let mut model = [0_u8; 256];
        call!(cuDeviceGetName(model.as_mut_ptr().cast(), model.len() as i32 - 1, device))?;
        let model = CStr::from_bytes_until_nul(&model).unwrap_or_default().to_string_lossy();

        let context = get!(cuDevicePrimaryCtxRetain(device))?;
        let _entered = Entered::new(context)?;
        let stream = get!(cuStreamCreate(sys::CUstream_flags::CU_STREAM_NON_BLOCKING as u32))?;
        let properties = sys::CUmemPoolProps {
            allocType: sys::CUmemAllocationType::CU_MEM_ALLOCATION_TYPE_PINNED,
            handleTypes: sys::CUmemAllocationHandleType::CU_MEM_HANDLE_TYPE_NONE,
            location: sys::CUmemLocation {
                type_: sys::CUmemLocationType::CU_MEM_LOCATION_TYPE_DEVICE,
                id: device,
            },
            win32SecurityAttributes: null_mut(),
            maxSize: 0,
            usage: 0,
            reserved: [0; _],
        };
        let (pool, mut kept) = (get!(cuMemPoolCreate(&properties))?, u64::MAX);
        let threshold = sys::CUmemPool_attribute::CU_MEMPOOL_ATTR_RELEASE_THRESHOLD;
        call!(cuMemPoolSetAttribute(pool, threshold, (&raw mut kept).cast()))?;
        let name = format!("cuda:{ordinal} ({model})");
        Ok(Self { name, ordinal, architecture, context, stream, pool })
    }

    fn enter(&self) -> Result<Entered> {
        Entered::new(self.context)
    }
}

impl Backend for Cuda {
    fn name(&self) -> &str {
        &self.name
    }

    fn block(&self) -> usize {
        BLOCK
    }

    fn allocate(&self, bytes: usize) -> Result<Address> {
        let _entered = self.enter()?;
        match get!(cuMemAllocFromPoolAsync(bytes, self.pool, self.stream)) {
            Err(Error::Driver { code, .. }) if code == "CUDA_ERROR_OUT_OF_MEMORY" => {
                Err(Error::OutOfMemory(bytes))
            }
            address => address.map(|address: u64| address as Address),
        }
    }

    fn trim(&self) {
        let _ = self.synchronise().and_then(|()| call!(cuMemPoolTrimTo(self.pool, 0)));
    }

    fn holds(&self, address: Address) -> bool {
        ordinal_of(address) == Ok(Some(self.ordinal))
    }

    fn load(&self, source: &str, names: &[&str]) -> Result<Vec<usize>> {
        // Machine code from a newer NVRTC may not load under an older driver.
        let driver: i32 = get!(cuDriverGetVersion())?;
        let key = format!("sm_{} under {driver}\n{source}", self.architecture);
        let (path, _folder) = cached(&key, |path| {
            std::fs::write(path, compile(source, self.architecture)?).map_err(unwritable)
        })?;
        let (image, _entered) = (std::fs::read(&path).map_err(unwritable)?, self.enter()?);
        let module = get!(cuModuleLoadData(image.as_ptr().cast())).map_err(|error| {
            let _ = std::fs::remove_file(&path);
            let cure = "install an NVRTC that is no newer than the driver";
            Error::Compiler { log: error.to_string(), cure }
        })?;
        let find = |name: &&str| {
            let name = CString::new(*name).expect("a name has no null byte");
            get!(cuModuleGetFunction(module, name.as_ptr()))
                .map(|own: sys::CUfunction| own as usize)
        };
        names.iter().map(find).collect()
    }

    fn stream(&self) -> Stream {
        Stream(self.stream as usize)
    }

    fn follow(&self, Stream(stream): Stream) -> Result<()> {
        let _entered = self.enter()?;
        let event = get!(cuEventCreate(sys::CUevent_flags::CU_EVENT_DISABLE_TIMING as u32))?;
        call!(cuEventRecord(event, stream as sys::CUstream))
            .and_then(|()| call!(cuStreamWaitEvent(self.stream, event, 0)))
            .and(call!(cuEventDestroy_v2(event)))
    }

    fn synchronise(&self) -> Result<()> {
        self.enter().and_then(|_entered| call!(cuStreamSynchronize(self.stream)))
    }

    unsafe fn free(&self, address: Address) {
        // It can only fail once the context is lost, and the memory with it.
        let _ =
            self.enter().and_then(|_entered| call!(cuMemFreeAsync(address as u64, self.stream)));
    }

    unsafe fn zero(&self, address: Address, bytes: usize) -> Result<()> {
        if bytes == 0 {
            return Ok(());
        }
        let _entered = self.enter()?;
        call!(cuMemsetD8Async(address as u64, 0, bytes, self.stream))
    }

    unsafe fn copy(&self, to: Address, from: Address, bytes: usize) -> Result<()> {
        if bytes == 0 {
            return Ok(());
        }
        let _entered = self.enter()?;
        call!(cuMemcpyAsync(to as u64, from as u64, bytes, self.stream))
    }

    unsafe fn launch(
        &self,
        kernel: usize,
        blocks: u32,
        arguments: &mut [*mut c_void],
        _: &[u8],
    ) -> Result<()> {
        let (_entered, kernel, block) = (self.enter()?, kernel as sys::CUfunction, BLOCK as u32);
        let arguments = arguments.as_mut_ptr();
        call!(cuLaunchKernel(
            kernel,
            blocks,
            1,
            1,
            block,
            1,
            1,
            0,
            self.stream,
            arguments,
            null_mut()
        ))
    }
}
