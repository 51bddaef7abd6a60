//! Turns the pages of the manual into modules of `memo-runtime`'s documentation.
//!
//! The pages are ordinary Markdown files that link to each other by file name. Those links lead
//! nowhere in rustdoc's output, so this module rewrites them. It runs only under rustdoc.

use std::path::{Path, PathBuf};
use std::{env, fs};

use proc_macro2::{Ident, TokenStream};
use quote::quote;
use syn::Token;
use syn::parse::Parser;
use syn::punctuated::Punctuated;

/// For each name in the list, makes an empty module whose documentation is `docs/NAME.md`.
pub fn modules(list: TokenStream) -> syn::Result<TokenStream> {
    let modules = Punctuated::<Ident, Token![,]>::parse_terminated.parse2(list)?;
    let guide = Guide { folder: folder(), pages: modules.iter().map(Ident::to_string).collect() };
    let mut output = TokenStream::new();
    for module in &modules {
        let text = guide.page(&module.to_string());
        let text = text.map_err(|message| syn::Error::new(module.span(), message))?;
        output.extend(quote! {
            #[doc = #text]
            pub mod #module {}
        });
    }
    Ok(output)
}

/// Returns the folder of the pages. A package has its own copy. A checkout has a symbolic link in
/// that place, which Git on Windows may have written as a plain file.
fn folder() -> PathBuf {
    let root = env::var_os("CARGO_MANIFEST_DIR").unwrap_or_default();
    let own = Path::new(&root).join("docs");
    if own.is_dir() { own } else { Path::new(&root).join("../docs") }
}

struct Guide {
    folder: PathBuf,
    pages: Vec<String>,
}

impl Guide {
    fn read(&self, file: &str) -> Result<String, String> {
        let path = self.folder.join(file);
        fs::read_to_string(&path).map_err(|error| format!("{}: {error}", path.display()))
    }

    /// Returns the text of a page for rustdoc, which gives the page a title of its own.
    fn page(&self, page: &str) -> Result<String, String> {
        let source = self.read(&format!("{page}.md"))?.replace("\r\n", "\n");
        let (_title, body) = source.split_once('\n').unwrap_or_default();
        let mut parts = Vec::new();
        for (index, part) in body.split("```").enumerate() {
            let is_code = index % 2 == 1;
            parts.push(if is_code { part.to_owned() } else { self.rewrite_links(page, part)? });
        }
        Ok(parts.join("```"))
    }

    /// Rewrites each `[label](target)`. A link to a file outside the guide becomes plain text.
    fn rewrite_links(&self, page: &str, mut prose: &str) -> Result<String, String> {
        let mut output = String::new();
        while let Some((before, after)) = prose.split_once("](") {
            let (Some((text, label)), Some((target, rest))) =
                (before.rsplit_once('['), after.split_once(')'))
            else {
                return Err(format!("{page}.md has an incomplete link"));
            };
            match self.rewrite_target(page, target)? {
                Some(target) => output += &format!("{text}[{label}]({target})"),
                None => output += &format!("{text}{label}"),
            }
            prose = rest;
        }
        Ok(output + prose)
    }

    fn rewrite_target(&self, page: &str, target: &str) -> Result<Option<String>, String> {
        if target.starts_with("https://") {
            return Ok(Some(target.to_owned()));
        }
        if target.ends_with(".svg") {
            // rustdoc copies no images, so the picture goes into the link itself.
            let encoded: Vec<_> = self.read(target)?.bytes().map(|b| format!("%{b:02X}")).collect();
            return Ok(Some(format!("data:image/svg+xml,{}", encoded.concat())));
        }
        let (file, fragment) = target.split_at(target.find('#').unwrap_or(target.len()));
        let linked = if file.is_empty() { page } else { file.trim_end_matches(".md") };
        if !self.pages.iter().any(|name| name == linked) {
            return Ok(None);
        }
        Ok(Some(format!("crate::guide::{linked}{fragment}")))
    }
}
