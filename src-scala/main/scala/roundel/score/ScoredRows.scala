package roundel.score

import scala.annotation.tailrec
import scala.collection.mutable

import org.apache.spark.sql.catalyst.InternalRow
import org.apache.spark.sql.catalyst.expressions._

import roundel.data.BlockWriter

/**
 * The row path of [[ScoreExec]]: gathers rows into a block, scores it, and gives the rows back with
 * their outputs.
 */
private final class ScoredRows(work: ScoreWork, partition: Int, rows: Iterator[InternalRow])
    extends Iterator[InternalRow] {

  // An empty partition needs no model.
  private lazy val scorer = new BlockScorer(work.scoring)

  private val writer = new BlockWriter(work.inputs, partition)
  private val pass = UnsafeProjection.create(work.passed)
  private val outputs = new RowSink(new SpecificInternalRow(work.scoring.schema))
  private val joined = new JoinedRow
  private val toUnsafe = UnsafeProjection.create(
    (work.passed.map(_.dataType) ++ work.scoring.schema.map(_.dataType)).toArray)

  /** What passes through, of each row of the current block. */
  private val held = mutable.ArrayBuffer.empty[UnsafeRow]
  private var position = 0

  @tailrec override def hasNext: Boolean =
    if (position == held.length) rows.hasNext && { scoreBlock(); hasNext }
    else work.keepsSkipped || scorer.isKept(position) || { position += 1; hasNext }

  override def next(): InternalRow = {
    if (!hasNext) throw new NoSuchElementException("No rows are left.")
    scorer.write(position, outputs)
    position += 1
    toUnsafe(joined(held(position - 1), outputs.row))
  }

  private def scoreBlock(): Unit = {
    held.clear()
    position = 0
    var heldBytes = 0L
    while (!writer.isFull && heldBytes < BlockWriter.MaxBytes && rows.hasNext) {
      val row = rows.next()
      writer.append(row)
      held += pass(row).copy()
      heldBytes += held.last.getSizeInBytes + 8L * work.scoring.width
    }
    work.run(scorer, writer)
  }
}
