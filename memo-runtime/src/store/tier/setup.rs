//! The builder methods that the `store =` and `version =` options expand to.

use super::store_tier::Tier;
use crate::api::CacheBuilder;
use crate::store::backend::shared::{AsStore, SharedStore};
use crate::store::version::IntoVersion;

impl<K, V> CacheBuilder<K, V> {
    #[doc(hidden)]
    pub fn __store(mut self, store: &'static impl AsStore) -> Self {
        // An isolated test's cache gets no tier. Return before touching `store`, because its
        // initializer may open a file or read an address.
        #[cfg(feature = "testing")]
        if crate::control::Sandbox::current().is_some() {
            return self;
        }
        let store = SharedStore::from_static(store.as_store());
        self.config.tier = Some(Box::new(Tier::new(&store)));
        self.attach = Some(Tier::attach_function);
        self
    }

    #[doc(hidden)]
    pub fn __version(mut self, version: impl IntoVersion) -> Self {
        self.config.version = version.into_version();
        self
    }

    /// As `__version`, for an expression whose type may have to be inferred.
    #[doc(hidden)]
    pub fn __numbered_version(self, version: u64) -> Self {
        self.__version(version)
    }
}
