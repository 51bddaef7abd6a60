//! Owns the tests, and runs the code in the manual as documentation tests.

/// One module for each page, so that a failure names its page.
macro_rules! pages {
    ($($(#[$condition:meta])? $module:ident $path:literal,)*) => {
        $(
            $(#[$condition])?
            #[cfg(doctest)]
            #[doc = include_str!($path)]
            mod $module {}
        )*
    };
}

pages! {
    readme "../README.md",
    options "../docs/options.md",
    #[cfg(feature = "store-and-testing")]
    recipes "../docs/recipes.md",
    tracking "../docs/tracking.md",
    servers "../docs/servers.md",
    guarantees "../docs/guarantees.md",
    #[cfg(feature = "with-sqlite")]
    stores "../docs/stores.md",
    migrating "../docs/migrating.md",
    how_it_works "../docs/how-it-works.md",
    #[cfg(feature = "observability")]
    observability "../docs/observability.md",
}
