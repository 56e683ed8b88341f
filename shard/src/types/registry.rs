//! Turns the one list of types into the enums that name them and the matches that tell them apart.

use super::collection::Collection;
use super::object::Object;
use super::{AnyCursor, Kind, ValueType};

/// An [`Object`] that an entry can hold. Entries cast pointers by [`Stored::KIND`], so only
/// `register_types!` implements this.
pub trait Stored: Object + sealed::Sealed {
    const KIND: Kind;
    const TYPE: ValueType;
}

pub(super) mod sealed {
    pub trait Sealed {}
}

/// A [`Collection`] that is listed in `register_types!`.
pub(crate) trait Registered: Collection + Stored {
    fn wrap_cursor(cursor: Self::Cursor) -> AnyCursor;
    fn unwrap_cursor(cursor: &AnyCursor) -> &Self::Cursor;
}

/// Takes `folder::Type = "what TYPE answers"` for each collection. Strings are built in.
macro_rules! register_types {
    ($($module:ident::$name:ident = $text:literal,)*) => {
        /// What TYPE answers.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum ValueType { String, $($name,)* }

        impl ValueType {
            pub(crate) const ALL: &[Self] = &[Self::String, $(Self::$name,)*];

            pub fn name(self) -> &'static str {
                match self { Self::String => "string", $(Self::$name => $text,)* }
            }
        }

        /// How an entry names the [`Object`] that it holds, in a few bits.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Kind { Buffer, LongString, $($name,)* }

        /// The [`Collection::Cursor`] of a type known only at run time.
        pub(crate) enum AnyCursor { $($name(<$module::$name as Collection>::Cursor),)* }

        register_types!(stored Vec<u8>, Buffer, String);
        register_types!(stored LongString, LongString, String);
        $(
            register_types!(stored $module::$name, $name, $name);

            impl Registered for $module::$name {
                fn wrap_cursor(cursor: Self::Cursor) -> AnyCursor {
                    AnyCursor::$name(cursor)
                }

                fn unwrap_cursor(cursor: &AnyCursor) -> &Self::Cursor {
                    let AnyCursor::$name(cursor) = cursor else {
                        unreachable!("a value keeps its type while it is written")
                    };
                    cursor
                }
            }
        )*

        /// `with_object_type!(kind, T => code)` runs `code` with `T` as the type of that [`Kind`].
        macro_rules! with_object_type {
            ($kind:expr, $alias:ident => $code:expr) => {
                match $kind {
                    $crate::types::Kind::Buffer => { type $alias = Vec<u8>; $code }
                    $crate::types::Kind::LongString => {
                        type $alias = $crate::types::LongString;
                        $code
                    }
                    $($crate::types::Kind::$name => {
                        type $alias = $crate::types::$module::$name;
                        $code
                    })*
                }
            };
        }

        /// `with_collection_type!(value_type, T => code, String => other)` runs `code` with `T` as
        /// the [`Collection`] of that [`ValueType`], or `other` for a string.
        macro_rules! with_collection_type {
            ($value_type:expr, $alias:ident => $code:expr, String => $other:expr) => {
                match $value_type {
                    $crate::types::ValueType::String => $other,
                    $($crate::types::ValueType::$name => {
                        type $alias = $crate::types::$module::$name;
                        $code
                    })*
                }
            };
        }

        pub(crate) use {with_collection_type, with_object_type};
    };
    (stored $object:ty, $kind:ident, $value_type:ident) => {
        impl registry::sealed::Sealed for $object {}

        impl Stored for $object {
            const KIND: Kind = Kind::$kind;
            const TYPE: ValueType = ValueType::$value_type;
        }
    };
}

pub(super) use register_types;
