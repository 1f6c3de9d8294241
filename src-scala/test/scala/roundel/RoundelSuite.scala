package roundel

import java.io.File
import java.nio.file.{Files, Path}

import scala.reflect.ClassTag

import org.apache.commons.io.FileUtils
import org.scalactic.source.Position
import org.scalatest.BeforeAndAfterAll
import org.scalatest.concurrent.{Eventually, Signaler, ThreadSignaler, TimeLimitedTests}
import org.scalatest.funsuite.AnyFunSuite
import org.scalatest.time.{Millis, Seconds, Span}

/** The base of every suite: a time limit for each test, and a folder that is deleted afterwards. */
abstract class RoundelSuite
    extends AnyFunSuite
    with BeforeAndAfterAll
    with TimeLimitedTests
    with Eventually {

  override val timeLimit: Span = Span(180, Seconds)

  override val defaultTestSignaler: Signaler = ThreadSignaler

  override implicit val patienceConfig: PatienceConfig =
    PatienceConfig(timeout = Span(30, Seconds), interval = Span(20, Millis))

  private lazy val scratch = Files.createTempDirectory("roundel-test-")

  protected def newFolder(): Path = Files.createTempDirectory(scratch, "")

  protected def namesIn(folder: Path): Set[String] = folder.toFile.list().toSet

  protected def filesUnder(folder: File): Seq[File] =
    Option(folder.listFiles).toSeq.flatMap(_.toSeq).flatMap { entry =>
      if (entry.isDirectory) filesUnder(entry) else Seq(entry)
    }

  override protected def afterAll(): Unit =
    try FileUtils.deleteQuietly(scratch.toFile)
    finally super.afterAll()

  /** Asserts that the body throws an `E` whose message has all these parts. */
  protected def assertFails[E <: Throwable: ClassTag](parts: String*)(body: => Any)(implicit
      position: Position): E = {
    val error = intercept[E](body)
    parts.foreach(part => assert(error.getMessage.contains(part)))
    error
  }

  protected def assertRefused(parts: String*)(body: => Any)(implicit position: Position): Unit =
    assertFails[InvalidInputException](parts: _*)(body)

  /** NaN is close to nothing. */
  protected def assertClose(found: Iterable[Double], expected: Iterable[Double], tolerance: Double)(
      implicit position: Position): Unit = {
    assert(found.nonEmpty && found.size == expected.size)
    found.zip(expected).foreach { case (a, b) => assert((a - b).abs <= tolerance, s"($a, $b)") }
  }
}
