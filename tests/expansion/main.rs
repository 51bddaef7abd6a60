//! What the attribute writes. `SNAPSHOTS=overwrite` renews the files beside this one.
//!
//! A procedural macro crate exports nothing but its macros, so its stages are compiled in here.

#[path = "../../memo-macros/src/check.rs"]
mod check;
#[path = "../../memo-macros/src/expand/mod.rs"]
mod expand;
#[path = "../../memo-macros/src/parse/mod.rs"]
mod parse;
#[path = "../../memo-macros/src/scan/mod.rs"]
mod scan;
#[path = "../../memo-macros/src/stages.rs"]
mod stages;

use proc_macro2::TokenStream;
use quote::quote;

fn assert_expands_to(snapshot: &str, options: TokenStream, function: TokenStream) {
    let actual = prettyplease::unparse(&syn::parse2(stages::run(options, function)).unwrap());
    let path = format!("{}/tests/expansion/{snapshot}.expanded", env!("CARGO_MANIFEST_DIR"));
    if std::env::var("SNAPSHOTS").is_ok_and(|value| value == "overwrite") {
        std::fs::write(&path, &actual).unwrap();
    }
    assert_eq!(actual, std::fs::read_to_string(path).unwrap().replace("\r\n", "\n"));
    assert!(!actual.contains("unsafe"));
}

#[test]
fn a_plain_function_gets_an_inner_function_and_a_static() {
    let function = quote! {
        pub fn price(sku: &str, quantity: u32) -> Result<Money, DbError> {
            look_up(sku, quantity)
        }
    };
    assert_expands_to("plain", quote!(ttl = "30s", capacity = 1000), function);
}

#[test]
fn a_method_keeps_its_body_in_a_closure() {
    let function = quote! {
        fn distance(&self, to: Point) -> f64 {
            self.route(to).length()
        }
    };
    assert_expands_to("method", quote!(key = (self.id, to)), function);
}

#[test]
fn an_async_function_awaits_its_inner_function() {
    let function = quote! {
        async fn user(db: &Db, id: u64) -> io::Result<User> {
            db.user(id).await
        }
    };
    assert_expands_to("async", quote!(ttl = "1m 30s", skip(db)), function);
}
