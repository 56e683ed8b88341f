//! One key and its value, in one allocation.
//!
//! ```text
//! header (8) | integer or object | deadline (12) | long key's length (4) | key | short string
//! ```
//!
//! Only the header and the key are always there. A 16-byte key with a 32-byte value takes 56 bytes.
//! An entry has no destructor, because its heap must be at hand: its table frees it.
#![allow(unsafe_code)]

use std::ptr::NonNull;

use super::access::AccessWord;
use super::{AnyObject, UnixMs};
use crate::command::ClientError;
use crate::dict::Keyed;
use crate::memory::{Heap, prefetch};
use crate::text::Text;
use crate::types::{Encoding, Kind, LongString, Stored, ValueType, with_object_type};

/// The longest string that Redis calls `embstr`.
const EMBSTR_LEN_MAX: usize = 44;
/// Stands in `key_len` for a length that is stored before the key.
const LONG_KEY: u8 = u8::MAX;

const HAS_DEADLINE: u16 = 1 << 15;
/// See the `snapshot` module.
const MARK: u16 = 1 << 14;
const IS_LARGE: u16 = 1 << 13;
const FLAGS: u16 = HAS_DEADLINE | MARK | IS_LARGE;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Form {
    Inline,
    Integer,
    Object(Kind),
}

#[derive(Clone, Copy)]
#[repr(C)]
struct Header {
    access: AccessWord,
    form: Form,
    key_len: u8,
    /// The top bits are [`FLAGS`].
    value_len: u16,
}

#[derive(Clone, Copy)]
#[repr(C, packed)]
struct Expiry {
    deadline: UnixMs,
    /// The entry's place in its table's list of deadlines.
    place: u32,
}

const _: () = assert!(size_of::<Header>() == 8);

impl Header {
    #[inline]
    fn value_len(self) -> usize {
        usize::from(self.value_len & !FLAGS)
    }

    #[inline]
    fn has_deadline(self) -> bool {
        self.value_len & HAS_DEADLINE != 0
    }

    #[inline]
    fn expiry_offset(self) -> usize {
        size_of::<Self>() + if self.form == Form::Inline { 0 } else { self.value_len() }
    }

    #[inline]
    fn key_offset(self) -> usize {
        self.expiry_offset()
            + usize::from(self.has_deadline()) * size_of::<Expiry>()
            + usize::from(self.key_len == LONG_KEY) * size_of::<u32>()
    }

    #[inline]
    fn value_offset(self, key_len: usize) -> usize {
        if self.form == Form::Inline { self.key_offset() + key_len } else { size_of::<Self>() }
    }

    #[inline]
    fn entry_bytes(self, key_len: usize) -> usize {
        self.key_offset() + key_len + if self.form == Form::Inline { self.value_len() } else { 0 }
    }
}

/// Invariant: points to a live block laid out as its header says.
pub struct Entry(NonNull<Header>);

// SAFETY: An entry owns its block, and its object is `Send`.
unsafe impl Send for Entry {}

impl Keyed for Entry {
    #[inline]
    fn key(&self) -> &[u8] {
        let header = self.header();
        let key = self.at(header.key_offset());
        // SAFETY: The key is at its offset, with its length just before it if it is long.
        unsafe {
            let len = match header.key_len {
                LONG_KEY => key.cast::<u32>().sub(1).read_unaligned() as usize,
                len => len.into(),
            };
            std::slice::from_raw_parts(key, len)
        }
    }

    #[inline]
    fn prefetch(&self) {
        // Most entries are about a cache line long, but not aligned to one.
        prefetch(self.at(0));
        prefetch(self.at(55));
    }
}

impl Entry {
    /// Longer strings are kept in a buffer of their own.
    pub(super) const INLINE_LEN_MAX: usize = Heap::BLOCK_BYTES_MAX - 128;

    /// An entry with everything written but its value.
    #[inline]
    fn allocate(
        heap: &mut Heap,
        key: &[u8],
        form: Form,
        value_len: usize,
        deadline: Option<UnixMs>,
    ) -> Self {
        assert!(value_len <= Self::INLINE_LEN_MAX);
        let header = Header {
            access: AccessWord::default(),
            form,
            key_len: key.len().try_into().unwrap_or(LONG_KEY),
            value_len: value_len as u16 | if deadline.is_some() { HAS_DEADLINE } else { 0 },
        };
        let entry = Self(heap.allocate(header.entry_bytes(key.len())).cast());
        let key_start = entry.at(header.key_offset());
        // SAFETY: The block was sized by this header, which gives each part its offset.
        unsafe {
            entry.0.write(header);
            if let Some(deadline) = deadline {
                entry
                    .at(header.expiry_offset())
                    .cast::<Expiry>()
                    .write(Expiry { deadline, place: 0 });
            }
            if header.key_len == LONG_KEY {
                let len = u32::try_from(key.len()).expect("arguments are shorter than 4 GiB");
                key_start.cast::<u32>().sub(1).write_unaligned(len);
            }
            key_start.copy_from_nonoverlapping(key.as_ptr(), key.len());
        }
        entry
    }

    /// Bytes must be no longer than [`Entry::INLINE_LEN_MAX`].
    #[inline]
    pub(super) fn with_text(
        heap: &mut Heap,
        key: &[u8],
        text: Text,
        deadline: Option<UnixMs>,
    ) -> Self {
        let (form, len) = text_shape(text);
        let mut entry = Self::allocate(heap, key, form, len, deadline);
        // SAFETY: The header was made for this text.
        unsafe { entry.write_text(text) };
        entry
    }

    pub(super) fn with_object<T: Stored>(
        heap: &mut Heap,
        key: &[u8],
        object: T,
        deadline: Option<UnixMs>,
    ) -> Self {
        const { assert!(align_of::<T>() <= size_of::<Header>()) };
        let entry = Self::allocate(heap, key, Form::Object(T::KIND), size_of::<T>(), deadline);
        // SAFETY: There is room for a `T` right after the header, which is aligned.
        unsafe { entry.value().cast::<T>().write(object) };
        entry
    }

    /// Replaces a string by another of the same form, if the block suits it.
    #[inline]
    pub(super) fn overwrite_text(&mut self, text: Text) -> bool {
        let (form, len) = text_shape(text);
        let (old, key_len) = (self.header(), self.key().len());
        if old.form != form || len > Self::INLINE_LEN_MAX {
            return false;
        }
        let new = Header { value_len: len as u16 | (old.value_len & FLAGS), ..old };
        let block_bytes = |header: Header| Heap::block_bytes(header.entry_bytes(key_len));
        if len != old.value_len() && block_bytes(new) != block_bytes(old) {
            return false;
        }
        // SAFETY: The new header describes the same block, with room for this text.
        unsafe {
            self.0.write(new);
            self.write_text(text);
        }
        true
    }

    /// # Safety
    /// The header has the form and length of `text`.
    #[inline]
    unsafe fn write_text(&mut self, text: Text) {
        // SAFETY: The caller made room; `text` cannot borrow from an entry held mutably.
        unsafe {
            match text {
                Text::Integer(number) => self.value().cast::<i64>().write(number),
                Text::Bytes(bytes) => {
                    self.value().copy_from_nonoverlapping(bytes.as_ptr(), bytes.len())
                }
            }
        }
    }

    /// Moves the entry to a block that has, or lacks, a deadline.
    ///
    /// # Safety
    /// As for [`Entry::free`].
    pub(super) unsafe fn reshape(&mut self, heap: &mut Heap, deadline: Option<UnixMs>) {
        let header = self.header();
        let moved = Self::allocate(heap, self.key(), header.form, header.value_len(), deadline);
        // SAFETY: Both blocks have room for this value. It moves, so the old block is freed
        // without dropping it.
        unsafe {
            moved.value().copy_from_nonoverlapping(self.value(), header.value_len());
            (*moved.0.as_ptr()).access = header.access;
            (*moved.0.as_ptr()).value_len |= header.value_len & (MARK | IS_LARGE);
            heap.free(self.0.cast(), self.entry_bytes());
        }
        *self = moved;
    }

    /// Moves the entry, as it is, to a new block.
    ///
    /// # Safety
    /// As for [`Entry::free`].
    pub(super) unsafe fn relocate(&mut self, heap: &mut Heap) {
        let bytes = self.entry_bytes();
        let block = heap.allocate(bytes);
        // SAFETY: Both blocks have this many bytes. The value moves, so the old block is freed
        // without dropping it.
        unsafe {
            block.copy_from_nonoverlapping(self.0.cast(), bytes);
            heap.free(self.0.cast(), bytes);
        }
        self.0 = block.cast();
    }

    /// A second handle to the entry that lives in `block`.
    ///
    /// # Safety
    /// There is one, and the handle is used as [`Entry::alias`] requires.
    pub(super) unsafe fn in_block(block: NonNull<u8>) -> Self {
        Self(block.cast())
    }

    /// Whether both are handles to one entry.
    #[inline]
    pub(super) fn is(&self, other: &Self) -> bool {
        self.0 == other.0
    }

    #[inline]
    pub(super) fn prefetch_header(&self) {
        prefetch(self.at(0));
    }

    /// # Safety
    /// The entry came from `heap`, and no alias of it is used again.
    pub(super) unsafe fn free(self, heap: &mut Heap) {
        // SAFETY: The object is initialised and is not used again; the caller vouches for the heap.
        unsafe {
            if let Form::Object(kind) = self.header().form {
                cast(kind, self.value()).drop_in_place();
            }
            heap.free(self.0.cast(), self.entry_bytes());
        }
    }

    /// A second handle to the same entry.
    ///
    /// # Safety
    /// It is not used once the entry is freed or reshaped, nor while the original is borrowed.
    pub(super) unsafe fn alias(&self) -> Self {
        Self(self.0)
    }

    #[inline]
    fn header(&self) -> Header {
        // SAFETY: The block starts with its header.
        unsafe { self.0.read() }
    }

    #[inline]
    fn at(&self, offset: usize) -> *mut u8 {
        self.0.as_ptr().cast::<u8>().wrapping_add(offset)
    }

    #[inline]
    fn value(&self) -> *mut u8 {
        self.at(self.header().value_offset(self.key().len()))
    }

    fn entry_bytes(&self) -> usize {
        self.header().entry_bytes(self.key().len())
    }

    #[inline]
    fn expiry(&self) -> Option<*mut Expiry> {
        let header = self.header();
        header.has_deadline().then(|| self.at(header.expiry_offset()).cast())
    }

    #[inline]
    pub fn deadline(&self) -> Option<UnixMs> {
        // SAFETY: The expiry is inside the block, and its type needs no alignment.
        self.expiry().map(|expiry| unsafe { (*expiry).deadline })
    }

    /// A key lives through the millisecond of its deadline.
    #[inline]
    pub fn is_expired(&self, now: UnixMs) -> bool {
        self.deadline().is_some_and(|deadline| deadline < now)
    }

    pub(super) fn deadline_place(&self) -> Option<usize> {
        // SAFETY: As in `deadline`.
        self.expiry().map(|expiry| unsafe { (*expiry).place } as usize)
    }

    /// For an entry that has a deadline.
    pub(super) fn set_expiry(&mut self, deadline: UnixMs, place: usize) {
        let expiry = self.expiry().expect("the entry has a deadline");
        let place = place.try_into().expect("fewer than 2^32 keys in one table");
        // SAFETY: As in `deadline`.
        unsafe { expiry.write(Expiry { deadline, place }) };
    }

    #[inline]
    pub(super) fn access_word(&self) -> AccessWord {
        self.header().access
    }

    #[inline]
    pub(super) fn set_access_word(&mut self, word: AccessWord) {
        // An unchanged cache line need not be written back.
        if self.header().access != word {
            // SAFETY: The block starts with its header, and we hold it exclusively.
            unsafe { (*self.0.as_ptr()).access = word };
        }
    }

    #[inline]
    pub(super) fn mark(&self) -> bool {
        self.header().value_len & MARK != 0
    }

    #[inline]
    pub(super) fn set_mark(&self, mark: bool) {
        let flags = self.header().value_len & !MARK | if mark { MARK } else { 0 };
        // SAFETY: The header is only ever copied, never borrowed, and an entry is not `Sync`.
        unsafe { (*self.0.as_ptr()).value_len = flags };
    }

    /// Whether the value is, or once was, [large](crate::types::Object::is_large).
    #[inline]
    pub fn is_large(&self) -> bool {
        self.header().value_len & IS_LARGE != 0
    }

    pub(super) fn mark_large(&mut self) {
        // SAFETY: The block starts with its header, and we hold it exclusively.
        unsafe { (*self.0.as_ptr()).value_len |= IS_LARGE };
    }

    #[inline(always)]
    pub fn string(&self) -> Result<Text<'_>, ClientError> {
        let header = self.header();
        // SAFETY: The form says what is at the value's offset.
        unsafe {
            Ok(match header.form {
                Form::Inline => {
                    Text::Bytes(std::slice::from_raw_parts(self.value(), header.value_len()))
                }
                Form::Integer => Text::Integer(self.value().cast::<i64>().read()),
                Form::Object(_) => Text::Bytes(self.outside_string()?),
            })
        }
    }

    fn outside_string(&self) -> Result<&[u8], ClientError> {
        match self.object() {
            Ok(LongString(bytes)) => Ok(bytes),
            Err(_) => self.object().map(Vec::as_slice),
        }
    }

    #[inline]
    fn object_pointer<T: Stored>(&self) -> Result<*mut T, ClientError> {
        let holds_one = self.header().form == Form::Object(T::KIND);
        holds_one.then(|| self.at(size_of::<Header>()).cast()).ok_or(ClientError::WrongType)
    }

    #[inline]
    pub fn object<T: Stored>(&self) -> Result<&T, ClientError> {
        // SAFETY: Each kind names one type, and the entry holds that kind.
        self.object_pointer().map(|object| unsafe { &*object })
    }

    #[inline]
    pub(super) fn object_mut<T: Stored>(&mut self) -> Result<&mut T, ClientError> {
        // SAFETY: As in `object`, and we hold the entry exclusively.
        self.object_pointer().map(|object| unsafe { &mut *object })
    }

    #[inline]
    pub(super) fn any_object(&self) -> Option<&dyn AnyObject> {
        let Form::Object(kind) = self.header().form else { return None };
        // SAFETY: As in `object`.
        Some(unsafe { &*cast(kind, self.value()) })
    }

    pub(super) fn any_object_mut(&mut self) -> Option<&mut dyn AnyObject> {
        let Form::Object(kind) = self.header().form else { return None };
        // SAFETY: As in `object_mut`.
        Some(unsafe { &mut *cast(kind, self.value()) })
    }

    pub fn value_type(&self) -> ValueType {
        self.any_object().map_or(ValueType::String, AnyObject::value_type)
    }

    pub fn encoding(&self) -> Encoding {
        match (self.any_object(), self.header()) {
            (Some(object), _) => object.any_encoding(),
            (None, header) if header.form == Form::Integer => Encoding::Int,
            (None, header) if header.value_len() <= EMBSTR_LEN_MAX => Encoding::Embstr,
            (None, _) => Encoding::Raw,
        }
    }

    /// The entry's block and what its value has allocated; see [`crate::types::Object::heap_bytes`].
    pub fn memory_bytes(&self, samples: usize) -> usize {
        let outside = self.any_object().map_or(0, |object| object.any_heap_bytes(samples));
        Heap::block_bytes(self.entry_bytes()) + outside
    }
}

#[inline]
fn cast(kind: Kind, object: *mut u8) -> *mut dyn AnyObject {
    with_object_type!(kind, T => object.cast::<T>())
}

#[inline]
fn text_shape(text: Text) -> (Form, usize) {
    match text {
        Text::Integer(_) => (Form::Integer, size_of::<i64>()),
        Text::Bytes(bytes) => (Form::Inline, bytes.len()),
    }
}
