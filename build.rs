//! Gives the plugin a run path to the PETSc that `petsc-sys` has found.

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    for folder in std::env::var_os("DEP_R3MG_SHIM_FOLDERS").iter().flat_map(std::env::split_paths) {
        println!("cargo::rustc-link-arg=-Wl,-rpath,{}", folder.display());
    }
}
