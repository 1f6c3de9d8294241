package roundel.parquet

import java.io.EOFException

import org.apache.spark.broadcast.Broadcast
import org.apache.spark.sql.catalyst.InternalRow
import org.apache.spark.sql.catalyst.expressions.{BoundReference, Expression, UnsafeProjection}
import org.apache.spark.sql.roundel.FileShim
import org.apache.spark.sql.vectorized.ColumnarBatch
import org.apache.spark.util.SerializableConfiguration

import roundel.RoundelException
import roundel.data.{BlockWriter, Feed}

/**
 * Reads blocks from the files of one schema.
 *
 * @param inputs the columns of a block, bound to what `spark` reads
 */
private[roundel] final class FileReader(
    spark: FileShim.ParquetReader,
    inputs: Seq[Expression],
    conf: Broadcast[SerializableConfiguration])
    extends Serializable {

  /** The blocks of some pieces that follow each other in one file. */
  final class Blocks private[FileReader] (pieces: Seq[Piece]) extends AutoCloseable {
    private val file = pieces.head.file
    private val opened = Footer.reading(file.path)(openRowGroups(pieces))

    def iterator: Iterator[Array[Byte]] = {
      val feed = feedOf(opened)
      // A row group can only be decoded from its start.
      cut(feed, pieces.head.copy(rows = pieces.head.offset)).foreach(_ => ())
      pieces.iterator.flatMap(cut(feed, _))
    }

    private def cut(feed: Feed, piece: Piece): Iterator[Array[Byte]] = new Iterator[Array[Byte]] {
      private val writer = BlockWriter.dense(inputs.map(_.dataType), piece.index)

      override def hasNext: Boolean = writer.firstRow < piece.rows

      override def next(): Array[Byte] = Footer.reading(file.path) {
        if (!feed.hasNext) throw new EOFException("it has fewer rows than its footer says")
        feed.fill(writer, ((piece.rows - writer.firstRow) min BlockWriter.MaxRows.toLong).toInt)
        writer.finish(piece.shard)
      }
    }

    override def close(): Unit = opened.close()
  }

  def open(pieces: Seq[Piece]): Blocks = new Blocks(pieces)

  private def openRowGroups(pieces: Seq[Piece]) = {
    val file = pieces.head.file
    val status = file.path.getFileSystem(conf.value.value).getFileStatus(file.path)
    if (status.getLen != file.length || status.getModificationTime != file.modified) {
      throw new RoundelException(
        s"The Parquet file ${file.path} changed during the fit. Fit again once it is complete.")
    }
    spark.open(status, file.folderValues, pieces.head.group.start, pieces.last.group.end)
  }

  private def feedOf(opened: FileShim.OpenFile): Feed = {
    val ordinals = inputs.collect { case column: BoundReference => column.ordinal }
    opened.content match {
      case Right(batches) if ordinals.size == inputs.size => Feed.ofBatches(batches, ordinals)
      case content =>
        val rows = content.fold(identity, _.flatMap(rowsOf))
        Feed.ofRows(rows.map(UnsafeProjection.create(inputs)))
    }
  }

  private def rowsOf(batch: ColumnarBatch): Iterator[InternalRow] =
    Iterator.range(0, batch.numRows).map(batch.getRow)
}
