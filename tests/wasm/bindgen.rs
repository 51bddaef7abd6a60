//! `bindgen FILE FOLDER` does what `wasm-bindgen --target nodejs` does. That program must have the
//! very version in `Cargo.lock`, and takes minutes to install.

use std::error::Error;

use wasm_bindgen_cli_support::Bindgen;

fn main() -> Result<(), Box<dyn Error>> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [file, folder] = &arguments[..] else { return Err("usage: bindgen FILE FOLDER".into()) };
    Ok(Bindgen::new().input_path(file).nodejs(true)?.generate(folder)?)
}
