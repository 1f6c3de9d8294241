package roundel.score

import scala.annotation.tailrec
import scala.collection.mutable

import org.apache.spark.TaskContext
import org.apache.spark.sql.catalyst.InternalRow
import org.apache.spark.sql.catalyst.expressions._

import roundel.data.BlockWriter

/**
 * The row path of [[ScoreExec]]: gathers rows into a block, scores it, and gives the rows back with
 * their outputs.
 *
 * @param schema the columns of `rows`
 * @param passed those of them that go on
 */
private final class ScoredRows(
    score: Score,
    rows: Iterator[InternalRow],
    schema: Seq[Attribute],
    passed: Seq[Attribute],
    partition: Int,
    context: TaskContext,
    counters: ScoreCounters)
    extends Iterator[InternalRow] {

  // An empty partition needs no model.
  private lazy val scorer = new BlockScorer(score, context)

  private val writer = {
    val inputs = BindReferences.bindReferences(score.children, schema)
    new BlockWriter(inputs.map(_.asInstanceOf[BoundReference]), partition)
  }

  private val pass = UnsafeProjection.create(passed, schema)
  private val joined = new JoinedRow
  private val toUnsafe =
    UnsafeProjection.create((passed.map(_.dataType) ++ score.elementSchema.map(_.dataType)).toArray)

  /** What passes through, of each row of the current block. */
  private val held = mutable.ArrayBuffer.empty[UnsafeRow]
  private var position = 0

  @tailrec override def hasNext: Boolean =
    if (position == held.length) rows.hasNext && { scoreBlock(); hasNext }
    else if (scorer.isKept(position)) true
    else {
      counters.skippedRows.add(1)
      position += 1
      hasNext
    }

  override def next(): InternalRow = {
    if (!hasNext) throw new NoSuchElementException("No rows are left.")
    val row = toUnsafe(joined(held(position), scorer.outputs(position)))
    position += 1
    counters.outputRows.add(1)
    row
  }

  private def scoreBlock(): Unit = {
    held.clear()
    position = 0
    var heldBytes = 0L
    while (!writer.isFull && heldBytes < BlockWriter.MaxBytes && rows.hasNext) {
      val row = rows.next()
      writer.append(row)
      held += pass(row).copy()
      heldBytes += held.last.getSizeInBytes + 8L * score.width
    }
    val block = writer.finish(shard = 0)
    val start = System.nanoTime()
    scorer.run(block, held.length)
    counters.nanos.add(System.nanoTime() - start)
    counters.blocks.add(1)
  }
}
