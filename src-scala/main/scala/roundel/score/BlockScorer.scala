package roundel.score

import org.apache.spark.TaskContext
import org.apache.spark.sql.catalyst.InternalRow
import org.apache.spark.sql.catalyst.expressions.SpecificInternalRow

import roundel.jni.Scorer

/** Scores the blocks of one task, wherever they come from, and holds the last one's results. */
private final class BlockScorer(score: Score, context: TaskContext) {
  private val scorer = {
    val bytes = score.model.value
    new Scorer(ModelFile.open(bytes), score.handleInvalid, context.cpus() max 1)
  }
  context.addTaskCompletionListener[Unit](_ => scorer.close())

  private val result = new SpecificInternalRow(score.elementSchema)
  private var numbers = Array.emptyDoubleArray
  private var kept = Array.emptyBooleanArray

  def run(block: Array[Byte], rows: Int): Unit = {
    if (kept.length < rows) {
      numbers = new Array[Double](rows * score.width)
      kept = new Array[Boolean](rows)
    }
    scorer.score(block, numbers, kept)
  }

  def isKept(row: Int): Boolean = kept(row)

  /** The output columns of a row, valid until the next call. */
  def outputs(row: Int): InternalRow = {
    score.outputs.write(numbers, row * score.width, result)
    result
  }
}
