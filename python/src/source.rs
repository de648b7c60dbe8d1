//! The source that the package carries.

use include_dir::{Dir, include_dir};
use pyo3::prelude::*;

/// The library's source by path. The PETSc plugin is built from it, for whichever PETSc is at hand.
#[pyfunction]
pub(crate) fn library_source() -> Vec<(String, &'static [u8])> {
    macro_rules! files {
        ($($path:literal),*) => { vec![$(($path.to_string(), &include_bytes!(concat!("../../", $path))[..])),*] };
    }
    static FOLDERS: [(&str, Dir<'_>); 6] = [
        ("src", include_dir!("$CARGO_MANIFEST_DIR/../src")),
        ("core/src", include_dir!("$CARGO_MANIFEST_DIR/../core/src")),
        ("csr/src", include_dir!("$CARGO_MANIFEST_DIR/../csr/src")),
        ("gpu", include_dir!("$CARGO_MANIFEST_DIR/../gpu")),
        ("python/src", include_dir!("$CARGO_MANIFEST_DIR/src")),
        ("petsc-sys", include_dir!("$CARGO_MANIFEST_DIR/../petsc-sys")),
    ];
    let mut files = files![
        "Cargo.toml",
        "Cargo.lock",
        "python/Cargo.toml",
        "build.rs",
        "core/Cargo.toml",
        "csr/Cargo.toml",
        "csr/build.rs"
    ];
    for (root, folder) in &FOLDERS {
        let mut folders = vec![folder];
        while let Some(folder) = folders.pop() {
            folders.extend(folder.dirs());
            files.extend(
                folder
                    .files()
                    .map(|file| (format!("{root}/{}", file.path().display()), file.contents())),
            );
        }
    }
    files
}
