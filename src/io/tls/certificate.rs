//! What rustls does not tell of a certificate from the operator's files: its names, its dates, who
//! signed it, and the trust settings that `openssl x509 -addtrust` and `-addreject` append to it.
//!
//! A peer's certificates are never read here.

use std::ops::Range;

use pkcs8::ObjectIdentifier;
use pkcs8::der::asn1::{AnyRef, BitStringRef, GeneralizedTime, UtcTime};
use pkcs8::der::{self, Decode, Encode, Reader, SliceReader, Tag, TagNumber, Tagged};
use rustls::pki_types::CertificateDer;

use super::signatures::ALGORITHMS;

/// The tag of a certificate's version, and of the uses that are rejected.
const FIRST_OPTIONAL: Tag = Tag::ContextSpecific { constructed: true, number: TagNumber(0) };
const ANY_USE: ObjectIdentifier = ObjectIdentifier::new_unwrap("2.5.29.37.0");

/// The side of a connection that a certificate is shown for.
#[derive(Clone, Copy, Debug)]
pub enum Side {
    Client,
    Server,
}

impl Side {
    fn key_usage(self) -> ObjectIdentifier {
        match self {
            Self::Client => const { ObjectIdentifier::new_unwrap("1.3.6.1.5.5.7.3.2") },
            Self::Server => const { ObjectIdentifier::new_unwrap("1.3.6.1.5.5.7.3.1") },
        }
    }
}

/// A key or a signature, with the identifier of its algorithm.
#[derive(Clone, Debug)]
struct Bits {
    algorithm: Vec<u8>,
    bytes: Vec<u8>,
}

impl Bits {
    fn new(algorithm: AnyRef, bits: AnyRef) -> der::Result<Self> {
        let bytes = bits.decode_as::<BitStringRef>()?.raw_bytes().into();
        Ok(Self { algorithm: algorithm.value().into(), bytes })
    }
}

#[derive(Clone, Debug)]
pub struct Certificate {
    /// Without the trust settings.
    pub der: CertificateDer<'static>,
    pub issuer: Vec<u8>,
    pub subject: Vec<u8>,
    /// In Unix seconds.
    pub validity: Range<u64>,
    key: Bits,
    signed: Vec<u8>,
    signature: Bits,
    /// If there are none, it is trusted for any that is not rejected.
    trusted_uses: Vec<ObjectIdentifier>,
    rejected_uses: Vec<ObjectIdentifier>,
}

fn elements(bytes: &[u8]) -> der::Result<Vec<AnyRef<'_>>> {
    let (mut reader, mut found) = (SliceReader::new(bytes)?, Vec::new());
    while !reader.is_finished() {
        found.push(AnyRef::decode(&mut reader)?);
    }
    Ok(found)
}

/// The first `N`, of perhaps more.
fn leading<'a, const N: usize>(elements: &[AnyRef<'a>]) -> der::Result<[AnyRef<'a>; N]> {
    elements.first_chunk().copied().ok_or_else(|| Tag::Sequence.length_error().into())
}

/// A time before 1970, which the decoder refuses, counts as 1970.
fn unix_seconds(time: AnyRef) -> u64 {
    let short = time.decode_as::<UtcTime>().map(|time| time.to_unix_duration());
    let long = |_| time.decode_as::<GeneralizedTime>().map(|time| time.to_unix_duration());
    short.or_else(long).unwrap_or_default().as_secs()
}

impl Certificate {
    pub fn parse(bytes: &[u8]) -> der::Result<Self> {
        let outer = elements(bytes)?;
        let [whole] = leading(&outer)?;
        let [signed, algorithm, signature] = leading(&elements(whole.value())?)?;
        let mut fields = elements(signed.value())?;
        fields.retain(|field| field.tag() != FIRST_OPTIONAL);
        let [_serial, _algorithm, issuer, validity, subject, key] = leading(&fields)?;
        let [first_second, last_second] = leading(&elements(validity.value())?)?.map(unix_seconds);
        let [key_algorithm, key] = leading(&elements(key.value())?)?;
        let settings = elements(outer.get(1).map_or(&[], |settings| settings.value()))?;
        let uses = |tag| -> der::Result<Vec<ObjectIdentifier>> {
            let list = settings.iter().find(|setting| setting.tag() == tag);
            elements(list.map_or(&[], |list| list.value()))?
                .iter()
                .map(|it| it.decode_as())
                .collect()
        };
        Ok(Self {
            der: whole.to_der()?.into(),
            issuer: issuer.value().into(),
            subject: subject.value().into(),
            validity: first_second..last_second + 1,
            key: Bits::new(key_algorithm, key)?,
            signed: signed.to_der()?,
            signature: Bits::new(algorithm, signature)?,
            trusted_uses: uses(Tag::Sequence)?,
            rejected_uses: uses(FIRST_OPTIONAL)?,
        })
    }

    pub fn is_self_issued(&self) -> bool {
        self.issuer == self.subject
    }

    pub fn is_signed_by(&self, issuer: &Self) -> bool {
        ALGORITHMS.all.iter().any(|it| {
            *it.signature_alg_id() == *self.signature.algorithm
                && *it.public_key_alg_id() == *issuer.key.algorithm
                && it
                    .verify_signature(&issuer.key.bytes, &self.signed, &self.signature.bytes)
                    .is_ok()
        })
    }

    /// Whether its trust settings let it vouch for that side.
    pub fn may_vouch_for(&self, side: Side) -> bool {
        let names = |uses: &[_]| uses.contains(&side.key_usage()) || uses.contains(&ANY_USE);
        !names(&self.rejected_uses) && (self.trusted_uses.is_empty() || names(&self.trusted_uses))
    }
}
