use super::*;

/// Strings and integers on both sides of every change of encoding.
fn sample(rng: &mut fastrand::Rng) -> Vec<u8> {
    if rng.bool() {
        let edge = 1i128 << rng.choice([0, 7, 12, 15, 23, 31, 63]).unwrap();
        return ((edge + rng.i128(-1..=1)) * rng.i128(-1..=1)).to_string().into_bytes();
    }
    let len = rng.choice([1, 2, 3, 64, 126, 4096, 16_378]).unwrap() + rng.usize(..3) - 1;
    vec![rng.u8(b'a'..=b'b'); len]
}

fn spelled<'a>(texts: impl Iterator<Item = Text<'a>>) -> Vec<Vec<u8>> {
    texts.map(|text| text.bytes().to_vec()).collect()
}

#[test]
fn elements_have_the_bytes_of_the_listpack_format() {
    let cases: [(&[u8], &[u8]); 8] = [
        (b"5", b"\x05\x01"),
        (b"ab", b"\x82ab\x03"),
        (b"-1", b"\xdf\xff\x02"),
        (b"300", b"\xc1\x2c\x02"),
        (b"4096", b"\xf1\x00\x10\x03"),
        (b"-32769", b"\xf2\xff\x7f\xff\x04"),
        (b"8388608", b"\xf3\x00\x00\x80\x00\x05"),
        (b"2147483648", b"\xf4\x00\x00\x00\x80\x00\x00\x00\x00\x09"),
    ];
    for (text, bytes) in cases {
        assert_eq!(Listpack::from_iter([Text::Bytes(text)]).0.elements(), bytes);
    }
    let long = Listpack::from_iter([Text::Bytes(&[b'x'; 300])]);
    assert_eq!(long.0.elements(), [b"\xe1\x2c", &[b'x'; 300][..], b"\x02\xae"].concat());
}

#[test]
fn a_listpack_behaves_like_a_vector_of_strings() {
    let mut rng = fastrand::Rng::with_seed(3);
    let (mut pack, mut model) = (Listpack::default(), Vec::<Vec<u8>>::new());
    for _ in 0..3000 {
        let (first, second) = (sample(&mut rng), sample(&mut rng));
        let index = rng.usize(..=model.len());
        let (offset, count) = (pack.offset_of(index), rng.usize(..=model.len() - index));
        match rng.u8(..6) {
            0 | 1 => {
                pack.insert(offset, [Text::Bytes(&first), Text::compact(&second)]);
                model.splice(index..index, [first, second]);
            }
            2 => {
                pack.remove(offset, count);
                model.drain(index..index + count);
            }
            3 if count > 0 => {
                pack.replace(offset, Text::Bytes(&first));
                model[index] = first;
            }
            4 => {
                let mut tail = pack.split_off(offset);
                tail.append(&pack);
                pack = tail;
                model.rotate_left(index);
            }
            _ => {
                let stride = rng.usize(1..4);
                let found = (0..model.len()).step_by(stride).find(|&at| model[at] == first);
                assert_eq!(
                    pack.find(Text::Bytes(&first), stride),
                    found.map(|at| pack.offset_of(at))
                );
            }
        }
        assert_eq!(spelled(pack.iter()), model);
        assert!(spelled(pack.iter().rev()).iter().eq(model.iter().rev()));
        let bytes: usize = model.iter().map(|text| encoded_size(Text::Bytes(text))).sum();
        assert_eq!((pack.len(), pack.byte_size()), (model.len(), FRAME_BYTES + bytes));
        assert_eq!(pack.heap_bytes() == 0, model.is_empty());
    }
}
