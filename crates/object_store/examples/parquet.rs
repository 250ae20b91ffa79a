//! Writes a Parquet file through `object_store`, and reads it back: first its footer, and then only
//! the one row group that is wanted.

use std::sync::Arc;

use anyhow::{Result, ensure};
use bluestore::{AsyncStore, Bytes, MkfsOptions, Options, Store};
use bluestore_object_store::Bucket;
use object_store::path::Path;
use object_store::{GetOptions, GetRange, ObjectStore, ObjectStoreExt, WriteMultipart};
use parquet::column::reader::ColumnReaderImpl;
use parquet::data_type::Int64Type;
use parquet::file::metadata::{FooterTail, ParquetMetaDataReader};
use parquet::file::serialized_reader::SerializedPageReader;
use parquet::file::writer::SerializedFileWriter;
use parquet::schema::parser::parse_message_type;

const GROUPS: i64 = 10;
const ROWS_PER_GROUP: i64 = 20_000;

fn squares_of(group: i64) -> Vec<i64> {
    (group * ROWS_PER_GROUP..(group + 1) * ROWS_PER_GROUP).map(|row| row * row).collect()
}

async fn write(bucket: &Bucket, path: &Path) -> Result<()> {
    let schema = parse_message_type("message table { required int64 square; }")?;
    let mut file = SerializedFileWriter::new(Vec::new(), schema.into(), Default::default())?;
    let mut upload = WriteMultipart::new(bucket.put_multipart(path).await?);
    for group in 0..GROUPS {
        let mut rows = file.next_row_group()?;
        while let Some(mut column) = rows.next_column()? {
            column.typed::<Int64Type>().write_batch(&squares_of(group), None, None)?;
            column.close()?;
        }
        rows.close()?;
        upload.put(std::mem::take(file.inner_mut()).into());
    }
    upload.put(file.into_inner()?.into());
    upload.finish().await?;
    Ok(())
}

async fn last_bytes(bucket: &Bucket, path: &Path, len: usize) -> Result<Bytes> {
    let options = GetOptions::new().with_range(Some(GetRange::Suffix(len as u64)));
    Ok(bucket.get_opts(path, options).await?.bytes().await?)
}

async fn read_group(bucket: &Bucket, path: &Path, group: usize) -> Result<Vec<i64>> {
    let tail = last_bytes(bucket, path, 8).await?;
    let footer_len = FooterTail::try_from(&tail[..])?.metadata_length();
    let footer = last_bytes(bucket, path, footer_len + tail.len()).await?;
    let metadata = ParquetMetaDataReader::decode_metadata(&footer[..footer_len])?;

    let column = metadata.row_group(group).column(0);
    let (start, len) = column.byte_range();
    let bytes = bucket.get_range(path, start..start + len).await?;
    // The column's offsets, as they are within those bytes.
    let within = (column.clone().into_builder())
        .set_dictionary_page_offset(column.dictionary_page_offset().map(|_| 0))
        .set_data_page_offset(column.data_page_offset() - start as i64)
        .build()?;
    let rows = ROWS_PER_GROUP as usize;
    let pages = SerializedPageReader::new(Arc::new(bytes), &within, rows, None)?;
    let mut values = Vec::new();
    let mut reader = ColumnReaderImpl::<Int64Type>::new(column.column_descr_ptr(), Box::new(pages));
    reader.read_records(rows, None, None, &mut values)?;
    Ok(values)
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let folder = tempfile::tempdir()?;
    Store::mkfs(&folder, 64 << 20, &MkfsOptions::default())?;
    let store = AsyncStore::new(Store::mount(&folder, &Options::default())?);
    let (bucket, path) = (Bucket::open(store, "lake").await?, Path::from("squares.parquet"));

    write(&bucket, &path).await?;
    let squares = read_group(&bucket, &path, 7).await?;
    ensure!(squares == squares_of(7), "the rows differ");
    println!(
        "{path} has {} bytes; its row group 7 starts with {}",
        bucket.head(&path).await?.size,
        squares[0]
    );
    Ok(())
}

#[test]
fn it_reads_back_what_it_wrote() -> Result<()> {
    main()
}
