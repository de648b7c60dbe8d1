//! Finds PETSc, generates its bindings, and compiles the shim over its macros.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

const SHIM: &str = "shim";
const NOT_FOUND: &str = "PETSc 3.18 or later was not found. On Debian or Ubuntu, install it with\n\n    \
    sudo apt-get install petsc-dev libclang-dev pkg-config libopenblas0-serial\n\n\
    For your own PETSc, set PETSC_DIR and, if it is not installed, PETSC_ARCH. \
    To build without PETSc, pass --no-default-features.";

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    if let Err(message) = build() {
        eprintln!("\nerror: {message}\n");
        std::process::exit(1);
    }
}

fn build() -> Result<(), String> {
    println!("cargo::rerun-if-changed={SHIM}.c\ncargo::rerun-if-changed={SHIM}.h");
    let package = package()?;
    let mut config = pkg_config::Config::new();
    config.cargo_metadata(false).env_metadata(true);
    let petsc = config
        .probe(&package)
        .map_err(|error| format!("{NOT_FOUND}\n\npkg-config said: {error}"))?;
    check_configuration(&petsc)?;

    // petsc.pc leaves out MPI, which the compiler wrapper that built PETSc knows.
    let mpi = mpi_flags(&package, &petsc)?;
    let from_mpi =
        |prefix: &'static str| mpi.iter().filter_map(move |flag| flag.strip_prefix(prefix));
    let includes: Vec<PathBuf> =
        petsc.include_paths.iter().cloned().chain(from_mpi("-I").map(Into::into)).collect();

    cc::Build::new()
        .file(format!("{SHIM}.c"))
        .includes(&includes)
        .flag("-fvisibility=hidden")
        .try_compile("r3mg_shim")
        .map_err(|error| format!("the shim did not compile against this PETSc: {error}"))?;
    generate_bindings(&includes)?;

    let folders: Vec<PathBuf> =
        petsc.link_paths.iter().cloned().chain(from_mpi("-L").map(Into::into)).collect();
    for folder in &folders {
        println!("cargo::rustc-link-search=native={}", folder.display());
    }
    // Only the crate that links can set a run path, so it is told the folders.
    let joined = env::join_paths(&folders).map_err(|error| error.to_string())?;
    println!("cargo::metadata=folders={}", joined.display());
    for library in petsc.libs.iter().map(String::as_str).chain(from_mpi("-l")) {
        println!("cargo::rustc-link-lib={library}");
    }
    Ok(())
}

fn variable(name: &str) -> Option<String> {
    println!("cargo::rerun-if-env-changed={name}");
    env::var(name).ok().filter(|value| !value.is_empty())
}

/// What to ask pkg-config for: the file under `PETSC_DIR` if that is set, else the system's.
fn package() -> Result<String, String> {
    let (directory, arch) = (variable("PETSC_DIR"), variable("PETSC_ARCH"));
    let Some(directory) = directory else {
        let known = |name: &&str| pkg_config::get_variable(name, "prefix").is_ok();
        return Ok(["petsc", "PETSc", "petsc64"].into_iter().find(known).unwrap_or("petsc").into());
    };
    let roots = [Path::new(&directory).join(arch.unwrap_or_default()), directory.clone().into()];
    let files = roots.iter().flat_map(|root| {
        ["petsc", "PETSc", "petsc64"].map(|name| root.join(format!("lib/pkgconfig/{name}.pc")))
    });
    let found = files.into_iter().find(|file| file.exists()).map(|file| file.display().to_string());
    found.ok_or(format!(
        "PETSC_DIR is {directory}, but there is no lib/pkgconfig/petsc.pc under it. Correct PETSC_DIR and \
         PETSC_ARCH, or unset them to use the system's PETSc (on Debian or Ubuntu, the package petsc-dev)."
    ))
}

fn check_configuration(petsc: &pkg_config::Library) -> Result<(), String> {
    let version: Vec<u32> = petsc.version.split('.').map_while(|part| part.parse().ok()).collect();
    if version.as_slice() < &[3, 18] {
        return Err(format!("this PETSc is version {}; r3mg needs 3.18 or later.", petsc.version));
    }
    let paths = petsc.include_paths.iter().map(|path| path.join("petscconf.h"));
    let Some((path, text)) =
        paths.into_iter().find_map(|path| Some((path.clone(), fs::read_to_string(path).ok()?)))
    else {
        return Err(format!("petscconf.h is not on PETSc's include path.\n{NOT_FOUND}"));
    };
    println!("cargo::rerun-if-changed={}", path.display());
    let defines =
        |name: &str| text.lines().any(|line| line.split_whitespace().take(2).eq(["#define", name]));
    if defines("PETSC_USE_COMPLEX") {
        return Err("this PETSc has complex scalars; r3mg needs one configured with --with-scalar-type=real.".into());
    } else if !defines("PETSC_USE_REAL_DOUBLE") {
        return Err("this PETSc is not in double precision; r3mg needs one configured with --with-precision=double.".into());
    }
    Ok(())
}

/// The words that a command prints, if it succeeds.
fn words_of(command: &mut Command) -> Option<Vec<String>> {
    let output = command.output().ok().filter(|output| output.status.success())?;
    Some(String::from_utf8_lossy(&output.stdout).split_whitespace().map(String::from).collect())
}

/// The shared libraries that `names` stand for in `folders`, with all links followed.
fn resolve<'a>(folders: &[PathBuf], names: impl Iterator<Item = &'a str>) -> Vec<PathBuf> {
    let find = |name| {
        folders.iter().find_map(|folder| folder.join(format!("lib{name}.so")).canonicalize().ok())
    };
    names.filter_map(find).collect()
}

/// The flags of the MPI compiler wrapper that goes with this PETSc; none for a plain compiler.
///
/// petsc.pc often has only the wrapper's name, and the first of that name on the PATH may belong
/// to another MPI. So each is held against the libraries that PETSc itself loads.
fn mpi_flags(package: &str, petsc: &pkg_config::Library) -> Result<Vec<String>, String> {
    let setting = |name| pkg_config::get_variable(package, name).unwrap_or_default();
    let compiler = setting("ccompiler");
    let Some(wrapper) = compiler.split_whitespace().next() else { return Ok(Vec::new()) };
    let libraries = resolve(&petsc.link_paths, petsc.libs.iter().map(String::as_str));
    let listed = words_of(Command::new("ldd").args(libraries)).unwrap_or_default();
    let loaded: Vec<PathBuf> = (listed.iter().filter(|word| word.contains("/libmpi")))
        .filter_map(|word| fs::canonicalize(word).ok())
        .collect();
    let fits = |flags: &&Vec<String>| {
        let given = |prefix| flags.iter().filter_map(move |flag| flag.strip_prefix(prefix));
        let linked = resolve(&given("-L").map(Into::into).collect::<Vec<_>>(), given("-l"));
        loaded.is_empty() || linked.is_empty() || linked.iter().any(|file| loaded.contains(file))
    };
    let path = env::var_os("PATH").unwrap_or_default();
    let folders =
        [Path::new(&setting("prefix")).join("bin")].into_iter().chain(env::split_paths(&path));
    let wrappers: Vec<_> = folders
        .filter_map(|folder| words_of(Command::new(folder.join(wrapper)).arg("-show")))
        .collect();
    match wrappers.iter().find(fits) {
        None if !wrappers.is_empty() => Err(format!(
            "this PETSc uses {}, but each {wrapper} on the PATH belongs to another MPI. Put that MPI's \
             bin folder on the PATH, or activate its environment.",
            loaded[0].display()
        )),
        flags => Ok(flags.cloned().unwrap_or_default()),
    }
}

/// Where the C compiler has the standard headers, which a libclang from a wheel or from conda lacks.
fn standard_headers() -> Vec<String> {
    let ask =
        |question| words_of(cc::Build::new().get_compiler().to_command().arg(question))?.pop();
    let system = ask("-print-sysroot").map(|root| format!("{root}/usr/include"));
    let folders = [ask("-print-file-name=include"), system].into_iter().flatten();
    // GCC's vector intrinsics are beyond clang, and no binding needs them.
    let skipped = ["XMMINTRIN", "IMMINTRIN"].map(|header| format!("-D_{header}_H_INCLUDED"));
    folders.map(|folder| format!("-idirafter{folder}")).chain(skipped).collect()
}

fn generate_bindings(includes: &[PathBuf]) -> Result<(), String> {
    let builder = bindgen::builder()
        .header(format!("{SHIM}.h"))
        .clang_args(includes.iter().map(|path| format!("-I{}", path.display())))
        .clang_args(standard_headers())
        .allowlist_function("(r3mg_|PC|KSP|Mat|Vec|DM|IS|Petsc).*")
        .allowlist_var("R3MG_.*|PETSC_VERSION_(MAJOR|MINOR)")
        .allowlist_type("R3MG.*")
        .prepend_enum_name(false)
        .generate_comments(false)
        .layout_tests(false)
        .formatter(bindgen::Formatter::None);
    // bindgen panics when it cannot load libclang.
    let bindings = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
        builder.generate()
    }))
    .map_err(
        |_| "libclang was not found. On Debian or Ubuntu: sudo apt-get install libclang-dev. For the Python package: pip install libclang",
    )?
    .map_err(|error| format!("PETSc's headers could not be read: {error}"))?;
    let out = PathBuf::from(env::var_os("OUT_DIR").expect("cargo sets OUT_DIR"));
    bindings.write_to_file(out.join("petsc.rs")).map_err(|error| error.to_string())
}
