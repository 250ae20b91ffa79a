//! Objects behind `std::io`.

use std::io::{self, Cursor, Read, Seek, SeekFrom, Write};

use crate::rig::*;

#[test]
fn random_calls_agree_with_a_cursor() -> Result {
    let (store, mut rng) = (store(), fastrand::Rng::with_seed(1));
    let (mut file, mut model) = (store.create_file(C, "o")?, Cursor::new(Vec::new()));
    for round in 0..300 {
        let len = 1 + rng.u64(..1 << rng.clone().u8(1..22));
        let step = rng.i64(-2_000_000..200_000);
        match rng.u8(..4) {
            0 if model.position() < 4 * MIB => {
                file.write_all(&noise(round, len))?;
                model.write_all(&noise(round, len))?;
            }
            1 => {
                let (mut found, mut expected) = (Vec::new(), Vec::new());
                (&mut file).take(len).read_to_end(&mut found)?;
                (&mut model).take(len).read_to_end(&mut expected)?;
                assert!(found == expected, "round {round}");
            }
            _ => {
                let to = [SeekFrom::Start(len), SeekFrom::Current(step), SeekFrom::End(step)]
                    [rng.usize(..3)];
                assert_eq!(
                    file.seek(to).map_err(|it| it.kind()),
                    model.seek(to).map_err(|it| it.kind())
                );
            }
        }
    }
    drop(file);
    assert!(model.get_ref().len() as u64 > 2 * MIB);
    assert_holds(&store, "o", model.get_ref());
    Ok(())
}

#[test]
fn tar_and_zip_write_an_archive_into_an_object_and_read_it_back() -> Result {
    let (store, data) = (store(), noise(1, 3 * MIB + 5));
    let (mut tar, mut header) =
        (tar::Builder::new(store.create_file(C, "tar")?), tar::Header::new_gnu());
    header.set_size(data.len() as u64);
    tar.append_data(&mut header, "a", &data[..])?;
    tar.into_inner()?.flush()?;

    let mut zip = zip::ZipWriter::new(store.create_file(C, "zip")?);
    zip.start_file("a", zip::write::SimpleFileOptions::default())?;
    io::copy(
        &mut tar::Archive::new(store.open_file(C, "tar")?).entries()?.next().unwrap()?,
        &mut zip,
    )?;
    zip.finish()?.flush()?;

    let mut zip = zip::ZipArchive::new(store.open_file(C, "zip")?)?;
    io::copy(&mut zip.by_name("a")?, &mut store.create_file(C, "copy")?)?;
    assert_holds(&store, "copy", &data);
    Ok(())
}

#[test]
fn errors_have_their_kind_and_a_failed_flush_can_be_tried_again() -> Result {
    let store = Rig::new(8 * MIB).start(&[]);
    store.commit(C, txn().write("filler", 0, noise(0, store.statfs()?.free)))?;
    let mut file = store.create_file(C, "o")?;
    file.write_all(&noise(1, 9000))?;
    assert_eq!(file.flush().unwrap_err().kind(), io::ErrorKind::StorageFull);
    store.commit(C, txn().remove("filler"))?;
    file.flush()?;
    assert_holds(&store, "o", &noise(1, 9000));

    store.commit(C, txn().remove("o"))?;
    file.write_all(b"x")?;
    assert_eq!(file.flush().unwrap_err().kind(), io::ErrorKind::NotFound);
    file.seek(SeekFrom::Start(u64::MAX)).unwrap_err();
    Ok(())
}
